//! OpenID Connect's authorization code flow, with PKCE.

use anyhow::{Context, ensure};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use openidconnect::core::{CoreAuthenticationFlow, CoreClient, CoreClientAuthMethod, CoreProviderMetadata};
use openidconnect::{
    AuthType, AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointMaybeSet, EndpointNotSet,
    EndpointSet, HttpRequest, HttpResponse, IssuerUrl, Nonce, PkceCodeChallenge, PkceCodeVerifier,
    RedirectUrl, Scope, TokenResponse,
};
use resetd_base::config::{Console, Oidc};
use resetd_base::http::client;
use resetd_base::oauth;
use resetd_model::network::is_protected;
use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use super::auth::Role;

const MAX_NAME_CHARS: usize = 128;

type Client = CoreClient<
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct CallFailed(String);

/// What the browser keeps while it is at the issuer.
#[derive(Serialize, Deserialize)]
pub struct Attempt {
    pub state: String,
    nonce: String,
    verifier: String,
}

pub struct Identity {
    pub name: String,
    /// The issuer's own id for them. Some let a user change their name.
    pub subject: String,
    pub role: Option<Role>,
}

pub struct Issuer {
    settings: Oidc,
    url: IssuerUrl,
    /// The console's, without a final slash.
    pub base: String,
    http: reqwest::Client,
}

/// Asks the issuer for its settings and keys, if there is one. Returns where it must send browsers back to.
pub async fn check_sign_in(settings: &Console) -> anyhow::Result<Option<String>> {
    let Some(issuer) = Issuer::of(settings)? else { return Ok(None) };
    issuer.discover().await.map(|_| Some(issuer.callback()))
}

impl Issuer {
    pub fn of(Console { url, oidc, .. }: &Console) -> anyhow::Result<Option<Self>> {
        let Some((issuer, url)) = oidc.issuer.clone().zip(url.as_ref()) else { return Ok(None) };
        oidc.client_secret().read()?;
        Ok(Some(Self {
            settings: oidc.clone(),
            url: IssuerUrl::new(issuer)?,
            base: url.as_str().trim_end_matches('/').to_owned(),
            http: client::builder(&oidc.connection(), oauth::DEADLINE)?.build()?,
        }))
    }

    fn callback(&self) -> String {
        format!("{}/oidc/callback", self.base)
    }

    /// For each sign-in, which is rare, so that the issuer's keys are never out of date.
    async fn discover(&self) -> anyhow::Result<Client> {
        let metadata = CoreProviderMetadata::discover_async(self.url.clone(), &|request| {
            call(self.http.clone(), request)
        })
        .await
        .context("`console.oidc.issuer` does not give its settings at /.well-known/openid-configuration")?;
        ensure!(
            is_protected(metadata.authorization_endpoint().url()),
            "the issuer's sign-in page does not use https"
        );
        let methods = metadata.token_endpoint_auth_methods_supported();
        let takes_basic =
            methods.is_none_or(|methods| methods.contains(&CoreClientAuthMethod::ClientSecretBasic));
        let secret = self
            .settings
            .client_secret()
            .read()?
            .map(|it| ClientSecret::new(it.expose_secret().trim().into()));
        let id = ClientId::new(self.settings.client_id.clone().unwrap_or_default());
        Ok(CoreClient::from_provider_metadata(metadata, id, secret)
            .set_auth_type(if takes_basic { AuthType::BasicAuth } else { AuthType::RequestBody })
            .set_redirect_uri(RedirectUrl::new(self.callback())?))
    }

    /// Where to send the browser.
    pub async fn begin(&self) -> anyhow::Result<(Url, Attempt)> {
        let (client, (challenge, verifier)) =
            (self.discover().await?, PkceCodeChallenge::new_random_sha256());
        let scopes = self.settings.scope.split_whitespace().filter(|scope| *scope != "openid");
        let (url, state, nonce) = client
            .authorize_url(
                CoreAuthenticationFlow::AuthorizationCode,
                CsrfToken::new_random,
                Nonce::new_random,
            )
            .add_scopes(scopes.map(|scope| Scope::new(scope.into())))
            .set_pkce_challenge(challenge)
            .url();
        Ok((
            url,
            Attempt {
                state: state.into_secret(),
                nonce: nonce.secret().clone(),
                verifier: verifier.into_secret(),
            },
        ))
    }

    pub async fn finish(&self, code: String, attempt: Attempt) -> anyhow::Result<Identity> {
        let client = self.discover().await?;
        let exchange = client
            .exchange_code(AuthorizationCode::new(code))?
            .set_pkce_verifier(PkceCodeVerifier::new(attempt.verifier));
        let answer = exchange
            .request_async(&|request| call(self.http.clone(), request))
            .await
            .context("the issuer refused the code")?;
        let token = answer.id_token().context("the issuer gave no ID token")?;
        let claims = token
            .claims(&client.id_token_verifier(), &Nonce::new(attempt.nonce))
            .context("the ID token is not valid")?;
        // The same bytes, now that they are verified, for a claim whose name is a setting.
        let payload = URL_SAFE_NO_PAD.decode(token.to_string().split('.').nth(1).unwrap_or_default())?;
        let name = claims
            .preferred_username()
            .map(|name| name.as_str())
            .or(claims.email().map(|email| email.as_str()));
        let short =
            |text: &str| text.chars().filter(|c| !c.is_control()).take(MAX_NAME_CHARS).collect::<String>();
        Ok(Identity {
            name: format!("oidc:{}", short(name.unwrap_or(claims.subject()))),
            subject: short(claims.subject()),
            role: role_of(&serde_json::from_slice(&payload)?, &self.settings),
        })
    }
}

async fn call(http: reqwest::Client, request: HttpRequest) -> Result<HttpResponse, CallFailed> {
    let sending = async {
        let request = reqwest::Request::try_from(request)?;
        ensure!(is_protected(request.url()), "the issuer names an endpoint that does not use https");
        let response = http.execute(request).await.map_err(|error| client::explain("console.oidc", error))?;
        let (status, headers) = (response.status(), response.headers().clone());
        let mut answer = HttpResponse::new(client::read_answer(response, oauth::MAX_ANSWER_BYTES).await?);
        (*answer.status_mut(), *answer.headers_mut()) = (status, headers);
        Ok(answer)
    };
    sending.await.map_err(|error| CallFailed(format!("{error:#}")))
}

/// The highest that any of their groups has. The claim's name may have dots in it, or be a path with dots.
fn role_of(claims: &Value, settings: &Oidc) -> Option<Role> {
    let name = &settings.groups_claim;
    let claim =
        claims.get(name).or_else(|| name.split('.').try_fold(claims, |inner, part| inner.get(part)))?;
    let groups = claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice);
    // Keycloak gives a group's path, which begins with a slash.
    let bare = |group: &'_ str| group.strip_prefix('/').unwrap_or(group).to_owned();
    let groups: Vec<String> = groups.iter().filter_map(Value::as_str).map(bare).collect();
    let roles = [
        (Role::Admin, &settings.admin_groups),
        (Role::Support, &settings.support_groups),
        (Role::Viewer, &settings.viewer_groups),
    ];
    roles
        .into_iter()
        .find(|(_, mapped)| mapped.iter().any(|group| groups.contains(&bare(group))))
        .map(|(role, _)| role)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn groups_give_the_highest_role_and_only_by_their_whole_name() {
        for (claim, claims, expected) in [
            ("groups", json!({"groups": ["/help", "sec"]}), Some(Role::Admin)),
            ("groups", json!({"groups": "help"}), Some(Role::Support)),
            ("groups", json!({"groups": ["/other/sec", "SEC", "security", 7]}), None),
            ("groups", json!({"roles": ["sec"]}), None),
            ("realm_access.roles", json!({"realm_access": {"roles": ["help"]}}), Some(Role::Support)),
            ("https://example.com/groups", json!({"https://example.com/groups": ["sec"]}), Some(Role::Admin)),
        ] {
            let (admin_groups, support_groups) = (vec!["sec".into()], vec!["/help".into()]);
            let settings =
                Oidc { groups_claim: claim.into(), admin_groups, support_groups, ..Oidc::default() };
            assert_eq!(role_of(&claims, &settings), expected, "{claims}");
        }
    }
}
