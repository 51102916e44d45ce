//! Values that are spelt one way in TOML and another in an environment variable.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use config::{Value, ValueKind};
use ipnet::IpNet;
use resetd_model::factor::Factor;
use secrecy::{ExposeSecret, SecretString};
use serde::de::value::StringDeserializer;
use serde::de::{Deserialize, Deserializer, Error};
use url::Url;

const LONGEST_DURATION: Duration = Duration::from_hours(24 * 365 * 100);

pub fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let text = String::deserialize(deserializer)?;
    humantime::parse_duration(&text)
        .ok()
        .filter(|duration| *duration <= LONGEST_DURATION)
        .ok_or_else(|| D::Error::custom(format_args!("`{text}` is not a duration such as \"10m\" or \"2s\"")))
}

/// An array, or one string. For what has commas of its own.
pub fn texts<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let value = Value::deserialize(deserializer)?;
    let items = match value.kind {
        ValueKind::Array(items) => items,
        _ => vec![value],
    };
    items.into_iter().map(Value::into_string).collect::<Result<_, _>>().map_err(D::Error::custom)
}

/// An array, or one comma-separated string.
pub fn list<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let texts = texts(deserializer)?;
    let parts = texts.iter().flat_map(|text| text.split(',')).map(str::trim);
    Ok(parts.filter(|part| !part.is_empty()).map(str::to_owned).collect())
}

pub fn factors<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Factor>, D::Error> {
    let parse = |name: &String| {
        let factor = serde_json::from_value(name.as_str().into())
            .ok()
            .filter(|factor| ![Factor::RecoveryCode, Factor::Unsupported].contains(factor));
        factor.ok_or_else(|| D::Error::custom(format_args!("`{name}` is not webauthn, push or totp")))
    };
    list(deserializer)?.iter().map(parse).collect()
}

pub fn urls<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Url>, D::Error> {
    let parse = |text: &String| {
        text.parse().map_err(|_| {
            D::Error::custom(format_args!("`{text}` is not a whole URL, such as https://example.com/"))
        })
    };
    list(deserializer)?.iter().map(parse).collect()
}

pub fn networks<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<IpNet>, D::Error> {
    let parse = |text: &String| {
        text.parse::<IpNet>()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
            .map_err(|_| D::Error::custom(format_args!("`{text}` is not an address or a CIDR range")))
    };
    list(deserializer)?.iter().map(parse).collect()
}

/// librdkafka's dotted names. TOML reads unquoted dots as nested tables, and a variable's name can
/// hold only underscores; both spellings mean the dotted name. A final `_file` is ours, and stays.
pub fn properties<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<BTreeMap<String, SecretString>, D::Error> {
    let mut pending: Vec<(String, Value)> = BTreeMap::deserialize(deserializer)?.into_iter().collect();
    let mut found = BTreeMap::new();
    while let Some((name, value)) = pending.pop() {
        if let ValueKind::Table(table) = value.kind {
            pending.extend(table.into_iter().map(|(key, value)| (format!("{name}.{key}"), value)));
            continue;
        }
        let text =
            value.into_string().map_err(|_| D::Error::custom(format_args!("`{name}` must be one value")))?;
        // The underscored spelling comes from the environment, which outranks the file.
        if name.contains('.') || name == "log_level" {
            found.entry(name).or_insert_with(|| text.into());
        } else {
            let (stem, suffix) = name.strip_suffix("_file").map_or((&*name, ""), |stem| (stem, "_file"));
            found.insert(stem.replace('_', ".") + suffix, text.into());
        }
    }
    Ok(found)
}

/// Kafka's dotted names behind a topic's, in the same spellings as [`properties`].
pub fn topic_settings<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<BTreeMap<String, String>, D::Error> {
    let mut found = BTreeMap::new();
    // An underscore sorts after a dot, so the environment's spelling comes last, and wins.
    for (name, value) in properties(deserializer)? {
        found.insert(name.replace('_', "."), value.expose_secret().trim().to_owned());
    }
    Ok(found)
}

/// One of an enum's names. The error lists them, which the parser's own does not.
pub fn choice<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    let name = String::deserialize(deserializer)?.to_lowercase();
    T::deserialize(StringDeserializer::<serde::de::value::Error>::new(name))
        .map(Some)
        .map_err(D::Error::custom)
}
