//! A folder in an S3 bucket with Object Lock.
//!
//! A lock keeps versions, not names: whoever can write may still lay a new version or a delete marker over an
//! object. So only the oldest version of each name counts.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use anyhow::{Context, bail, ensure};
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
    UriPathNormalizationMode, sign,
};
use aws_sigv4::sign::v4;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use openssl::hash::{MessageDigest, hash};
use reqwest::{Client, Method};
use resetd_base::aws::{Provider, element, elements};
use resetd_base::config::{AwsLogin, S3};
use resetd_base::http::client;
use resetd_base::oauth::quote;
use resetd_model::id::sha256_hex;
use tokio::runtime::Handle;
use url::Url;

const DEADLINE: Duration = Duration::from_mins(2);
/// Twice a segment of a folder, which may have been copied there.
const MAX_OBJECT_BYTES: usize = 128 * 1024 * 1024;
const MAX_OBJECTS: usize = 2_000_000;
const SECTION: &str = "audit.segments.s3";

/// The first version that a name had.
pub struct Object {
    pub name: String,
    pub bytes: u64,
    version: String,
}

/// Its calls block.
pub struct Bucket {
    pub url: String,
    base: Url,
    folder: String,
    settings: S3,
    provider: Provider,
    client: Client,
    runtime: Handle,
}

impl Bucket {
    /// `url` is like `s3://BUCKET/FOLDER`. It makes no call.
    pub fn new(url: &str, settings: &S3) -> anyhow::Result<Self> {
        let ((bucket, folder), region) = (S3::split(url)?, &settings.region);
        let domain = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
        let base = Url::parse(&match &settings.endpoint {
            Some(endpoint) => format!("{}/{bucket}/", endpoint.as_str().trim_end_matches('/')),
            // Amazon's certificate covers only one more label.
            None if bucket.contains('.') => format!("https://s3.{region}.{domain}/{bucket}/"),
            None => format!("https://{bucket}.s3.{region}.{domain}/"),
        })?;
        let variables = |name: &str| std::env::var(name).ok().filter(|value| !value.trim().is_empty());
        Ok(Self {
            url: url.to_owned(),
            provider: Provider::find(settings, region, &variables)?,
            client: client::builder(&settings.connection(Some(&base)), DEADLINE)?.build()?,
            runtime: Handle::try_current()?,
            settings: settings.clone(),
            base,
            folder,
        })
    }

    /// How the bucket locks what is put in it. An error if it does not.
    pub fn lock(&self) -> anyhow::Result<String> {
        const ADVICE: &str = "make the bucket with Object Lock, and give it a default retention";
        let xml = match self.call(Method::GET, None, &[("object-lock", "")], Vec::new()) {
            Err(error) if error.to_string().contains("ObjectLockConfigurationNotFound") => Vec::new(),
            other => other?,
        };
        let xml = String::from_utf8_lossy(&xml);
        let period = ["Days", "Years"]
            .into_iter()
            .find_map(|unit| Some(format!("{} {}", element(&xml, unit)?, unit.to_lowercase())));
        let rule = element(&xml, "Mode")
            .zip(period)
            .filter(|_| element(&xml, "ObjectLockEnabled").as_deref() == Some("Enabled"));
        let (mode, period) =
            rule.with_context(|| format!("{} would not lock a segment; {ADVICE}", self.url))?;
        Ok(quote(&format!("{} mode, {period}", mode.to_lowercase()), &[]))
    }

    /// Those whose names begin so, in the order of their names.
    pub fn list(&self, start: &str) -> anyhow::Result<Vec<Object>> {
        let (prefix, mut found) = (format!("{}{start}", self.folder), BTreeMap::new());
        let mut markers: Vec<(&str, String)> = Vec::new();
        loop {
            let mut query = vec![("versions", ""), ("prefix", prefix.as_str())];
            query.extend(markers.iter().map(|(name, value)| (*name, value.as_str())));
            let xml =
                String::from_utf8(self.call(Method::GET, None, &query, Vec::new())?).unwrap_or_default();
            let is_truncated =
                element(&xml, "IsTruncated").context("the answer is not a bucket's list of versions")?;
            // A name's versions come newest first.
            for version in elements(&xml, "Version") {
                let object = || {
                    let name = element(version, "Key")?.strip_prefix(&self.folder)?.to_owned();
                    Some(Object {
                        name,
                        bytes: element(version, "Size")?.parse().ok()?,
                        version: element(version, "VersionId")?,
                    })
                };
                let object = object().context("the bucket's list of versions cannot be read")?;
                found.insert(object.name.clone(), object);
            }
            if is_truncated != "true" {
                return Ok(found.into_values().collect());
            }
            let next = [("key-marker", "NextKeyMarker"), ("version-id-marker", "NextVersionIdMarker")];
            let next: Vec<_> =
                next.into_iter().filter_map(|(name, from)| Some((name, element(&xml, from)?))).collect();
            ensure!(
                !next.is_empty() && next != markers && found.len() < MAX_OBJECTS,
                "the bucket's list does not end"
            );
            markers = next;
        }
    }

    pub fn find(&self, name: &str) -> anyhow::Result<Option<Object>> {
        Ok(self.list(name)?.into_iter().find(|object| object.name == name))
    }

    pub fn get(&self, object: &Object) -> anyhow::Result<Vec<u8>> {
        self.call(Method::GET, Some(&object.name), &[("versionId", &object.version)], Vec::new())
    }

    /// Fails if the name is taken.
    pub fn put(&self, name: &str, body: Vec<u8>) -> anyhow::Result<()> {
        self.call(Method::PUT, Some(name), &[], body).map(drop)
    }

    fn call(
        &self,
        method: Method,
        name: Option<&str>,
        query: &[(&str, &str)],
        body: Vec<u8>,
    ) -> anyhow::Result<Vec<u8>> {
        let mut url = self.base.clone();
        if let Some(name) = name {
            url.set_path(&format!("{}{}{name}", self.base.path(), self.folder));
        }
        if !query.is_empty() {
            url.query_pairs_mut().extend_pairs(query);
        }
        let sending = self.send(method, url, body);
        tokio::task::block_in_place(|| self.runtime.block_on(sending))
    }

    async fn send(&self, method: Method, url: Url, body: Vec<u8>) -> anyhow::Result<Vec<u8>> {
        let mut headers: Vec<(&str, String)> = Vec::new();
        if method == Method::PUT {
            // Object Lock demands this digest, though the signature has a better one.
            headers.push(("content-md5", STANDARD.encode(hash(MessageDigest::md5(), &body)?)));
            headers.extend([("content-type", "application/x-ndjson".into()), ("if-none-match", "*".into())]);
        }
        let mut settings = SigningSettings::default();
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        settings.percent_encoding_mode = PercentEncodingMode::Single;
        settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
        let identity = self.provider.credentials(&self.settings).await?.into();
        let signer =
            v4::SigningParams::builder().identity(&identity).region(&self.settings.region).name("s3");
        let signer = signer.time(SystemTime::now()).settings(settings).build()?.into();
        let signed = headers.iter().map(|(name, value)| (*name, value.as_str()));
        let payload = SignableBody::Precomputed(sha256_hex(&body));
        let (signature, _) =
            sign(SignableRequest::new(method.as_str(), url.as_str(), signed.clone(), payload)?, &signer)?
                .into_parts();
        let request = self.client.request(method.clone(), url.clone()).body(body);
        let request = signed
            .chain(signature.headers())
            .fold(request, |request, (name, value)| request.header(name, value));
        let response = request.send().await.map_err(|error| {
            client::explain(SECTION, error).context(format!("cannot reach {}", self.base))
        })?;
        let status = response.status();
        let answer = client::read_answer(response, MAX_OBJECT_BYTES).await?;
        if !status.is_success() {
            let xml = String::from_utf8_lossy(&answer);
            let words: Vec<String> =
                ["Code", "Message"].into_iter().filter_map(|name| element(&xml, name)).collect();
            let words = if words.is_empty() {
                format!("is `{SECTION}.endpoint` an S3 service?")
            } else {
                words.join(": ")
            };
            bail!("{} answered {status}: {}", self.url, quote(&words, &[]));
        }
        Ok(answer)
    }
}
