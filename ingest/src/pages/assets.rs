//! The pages' style sheet, script and pictures, all served from here.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail};
use axum::body::Bytes;
use axum::extract::{self, RawQuery, State};
use axum::http::header;
use axum::response::IntoResponse;
use resetd_base::config::Brand;
use resetd_base::text::text_color;
use resetd_model::fields::Fields;

use super::state::PagesState;
use crate::problem::Problem;

const SVG: &str = "image/svg+xml";

/// Each with its name and its type. A name such as `logo dark` is asked for as `logo?kind=dark`.
pub struct Assets(Vec<(&'static str, &'static str, Bytes)>);

fn read(key: &str, path: &Path) -> anyhow::Result<Vec<u8>> {
    std::fs::read(path).with_context(|| format!("cannot read `brand.{key}` {}", path.display()))
}

fn picture(key: &str, path: Option<&PathBuf>) -> anyhow::Result<Option<(&'static str, Bytes)>> {
    let Some(path) = path else { return Ok(None) };
    let kind = match path.extension().map(|extension| extension.to_string_lossy().to_lowercase()).as_deref() {
        Some("svg") => SVG,
        Some("png") => "image/png",
        Some("ico") if key == "favicon_file" => "image/x-icon",
        _ => bail!("`brand.{key}` must be an .svg or a .png file"),
    };
    Ok(Some((kind, read(key, path)?.into())))
}

impl Assets {
    pub fn new(brand: &Brand) -> anyhow::Result<Self> {
        let (accent, on_accent) = (brand.color.as_str(), text_color(&brand.color));
        let colors = format!(":root {{ --accent: {accent}; --on-accent: {on_accent}; }}\n");
        let custom =
            brand.css_file.as_deref().map(|path| read("css_file", path)).transpose()?.unwrap_or_default();
        let custom = custom.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&custom);
        let style = [colors.as_bytes(), include_bytes!("../../assets/style.css"), custom].concat();
        let keyhole =
            include_str!("../../assets/icon.svg").replace("ACCENT", accent).replace("INK", on_accent);
        let mut assets = vec![
            ("style.css", "text/css; charset=utf-8", style.into()),
            (
                "page.js",
                "text/javascript; charset=utf-8",
                Bytes::from_static(include_bytes!("../../assets/page.js")),
            ),
        ];
        for (name, found) in [
            ("logo", picture("logo_file", brand.logo_file.as_ref())?),
            ("logo dark", picture("dark_logo_file", brand.dark_logo_file.as_ref())?),
            (
                "logo icon",
                picture("favicon_file", brand.favicon_file.as_ref())?.or(Some((SVG, keyhole.into()))),
            ),
        ] {
            assets.extend(found.map(|(kind, bytes)| (name, kind, bytes)));
        }
        Ok(Self(assets))
    }
}

pub async fn serve(
    State(pages): State<Arc<PagesState>>,
    extract::Path(name): extract::Path<String>,
    RawQuery(query): RawQuery,
) -> Result<impl IntoResponse, Problem> {
    let query = Fields::from_form(query.unwrap_or_default().as_bytes())?;
    let name = query.text("kind", 16)?.map_or(name.clone(), |kind| format!("{name} {kind}"));
    let Assets(assets) = &pages.theme(query.text("app", 64)?).assets;
    let (_, kind, bytes) = assets.iter().find(|(known, ..)| *known == name).ok_or(Problem::NotFound)?;
    Ok(([(header::CONTENT_TYPE, *kind)], bytes.clone()))
}
