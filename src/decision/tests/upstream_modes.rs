//! What the upstream gets for a verified user. The bridge reads PostgreSQL, and is tested with it.

use std::sync::Arc;

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde_json::json;

use super::permits::obey;
use super::request;
use crate::accounts::Accounts;
use crate::config::Config;
use crate::decision::credential::Credential;
use crate::decision::{Caller, Context, Engine, Rule, User, upstream};
use crate::model::{Account, Auth, Mode, UserId};
use crate::store::Store;
use crate::util::clock::Clock;

const ISSUER: &str = "https://a.test";
const IDENTITY: &str = "x-reana-user-id: 00000000-0000-0000-0000-000000000007 | \
    x-reana-user-auth: jwt | x-reana-user-email: a@a.test | \
    x-reana-user-issuer: https://a.test | x-reana-user-subject: s";

/// What becomes of `text`, in which `JWT` stands for a valid token. The identity is shown as `ID`.
async fn forwarded(toml: &str, text: &str) -> String {
    let (folder, key) = (tempfile::tempdir().unwrap(), Ed25519KeyPair::generate().unwrap());
    let jwk = json!({"kty": "OKP", "crv": "Ed25519", "x": BASE64.encode(key.public_key())});
    std::fs::write(folder.path().join("keys"), json!({"keys": [jwk]}).to_string()).unwrap();
    let toml = format!(
        "issuers = [{{ issuer = '{ISSUER}', audiences = ['reana'], jwks_file = 'keys' }}]
        routes = [{{ path = '/**' }}]
        cookie.name = 'at'
        {toml}"
    );
    let config = Config::parse(&toml, folder.path(), &[]).unwrap();
    let store = Store::new(&config.store, Store::SERVICE_TIMEOUT).unwrap();
    let accounts = Accounts::new(store, config.account_cache_bytes, config.store.grace);
    let engine = Engine::start(config.decision, accounts.into(), Clock::SYSTEM, None).unwrap();
    engine.verifier.first_attempts().await;

    let now = engine.clock.now();
    let claims = json!({"iss": ISSUER, "sub": "s", "aud": "reana", "iat": now, "exp": now + 600});
    let parts = [json!({"alg": "EdDSA", "typ": "at+jwt"}), claims];
    let signed = parts.map(|part| BASE64.encode(part.to_string())).join(".");
    let jwt = format!("{signed}.{}", BASE64.encode(key.sign(signed.as_bytes())));

    let text = text.replace("JWT", &jwt);
    let request = request(&text);
    let mut cx = Context::new(&engine, &request, Mode::Live);
    let rule = Rule::of(&request, &engine.settings).unwrap();
    let credential = Credential::find(&request, &rule, &engine.settings).unwrap();
    let bearer = credential.verify_identity(&mut cx).await.unwrap();
    let account = Account::new(UserId(uuid::Uuid::from_u128(7)), "a@a.test".into());
    let caller = Caller { user: User::Known(Arc::new(account)), auth: Auth::Jwt, bearer };
    let permit = upstream::authenticated(&cx, &request, &rule, &caller).await.unwrap();
    obey(&request, &permit).replace(&jwt, "JWT").replace(IDENTITY, "ID")
}

#[tokio::test]
async fn the_jwt_goes_on_only_in_bearer_mode_and_only_to_the_api() {
    let (headers, bearer) = ("", "upstream.mode = 'bearer'");
    let renews = "upstream.mode = 'bearer'\ncookie.upstream_renews = true";
    let header = " | authorization: Bearer JWT | cookie: session=s | x-reana-user-id: forged";
    let (query, cookie) = ("?access_token=JWT", " | cookie: at=JWT; session=s");
    let handed_on = "ID | authorization: Bearer JWT";
    for (toml, path, sent, expected) in [
        (headers, "/api/you", &[header, query, cookie][..], "ID"),
        (bearer, "/api/you", &[header, query, cookie], handed_on),
        (bearer, "/details/w", &[header, query, cookie], "ID"),
        (bearer, "/apiary", &[header, cookie], "ID"),
        (bearer, "/w/..%2Fapi/you", &[header, cookie], "ID"),
        (renews, "/api/you", &[header, query], handed_on),
        (renews, "/api/you", &[cookie], "ID | cookie: at=JWT"),
        (renews, "/details/w", &[cookie], "ID"),
    ] {
        for sent in sent {
            let got = forwarded(toml, &format!("GET {path}{sent}")).await;
            assert_eq!(got, format!("GET {path} | {expected}"), "{toml}: {sent}");
        }
    }
}

#[tokio::test]
async fn a_users_other_authorization_reaches_a_notebook_but_not_the_api() {
    for (path, expected) in [("/w/lab", "authorization: token own | ID"), ("/api/you", "ID")] {
        let text = format!("GET {path} | authorization: token own | cookie: at=JWT");
        assert_eq!(forwarded("", &text).await, format!("GET {path} | {expected}"));
    }
}
