//! What an introspection answer adds to a token. It can end a signed token, but its spelling
//! never invalidates what was signed.

use serde_json::map::Entry;
use serde_json::{Map, Value};

use super::Error;
use super::IssuerSettings;
use super::claims::{is_true, items};
use super::{Claims, Profile};

const ACCESS_TOKEN_TYPES: [&str; 5] = [
    "bearer",
    "access_token",
    "access token",
    "at+jwt",
    "urn:ietf:params:oauth:token-type:access_token",
];

/// The claims of a token, from its issuer's answer and from the token itself if it is a JWT.
pub fn claims(
    signed: Option<Claims>,
    mut answer: Claims,
    issuer: &IssuerSettings,
) -> Result<Claims, Error> {
    respell(&mut answer, signed.as_ref(), issuer);
    check(&answer, signed.as_ref(), issuer)?;
    let Some(mut claims) = signed else { return Ok(answer) };
    if issuer.profile == Profile::Wlcg {
        answer.0.retain(|name, _| !issuer.claims.groups.contains(name));
    }
    keep_one_email(&mut claims, &mut answer);
    answer.0.retain(|name, value| match name.as_str() {
        "exp" | "iat" | "nbf" => value.is_number(),
        "aud" => items(value).iter().all(Value::is_string),
        _ => true,
    });
    // The signed kind has been checked. This way the answer's is checked too.
    for name in ["typ", "token_use"].into_iter().filter(|name| answer.has(name)) {
        claims.0.remove(name);
    }
    let paths = &issuer.claims;
    let lists = [&paths.groups, &paths.roles, &paths.scopes].into_iter().flatten();
    for name in lists.map(String::as_str).chain(["aud"]) {
        if let Some(one @ Value::String(_)) = claims.0.get_mut(name) {
            *one = Value::Array(vec![one.take()]);
        }
    }
    add(&mut claims.0, answer.0);
    Ok(claims)
}

fn check(answer: &Claims, signed: Option<&Claims>, issuer: &IssuerSettings) -> Result<(), Error> {
    if !answer.0.get("active").is_some_and(is_true) {
        return Err(Error::invalid("its issuer says that it is not active; log in again"));
    }
    let subjects = signed.map_or(Ok(None), |claims| claims.text("sub"))?.zip(answer.text("sub")?);
    // INDIGO IAM's answers have a last slash that its tokens may lack.
    let is_ours = |named: &str| {
        let mut spellings = issuer.provider.spellings.iter();
        spellings.any(|known| known.trim_end_matches('/') == named.trim_end_matches('/'))
    };
    if subjects.is_some_and(|(signed, answered)| signed != answered)
        || !answer.text("iss")?.is_none_or(is_ours)
    {
        return Err(Error::invalid("its issuer names another `iss` or `sub` for it"));
    }
    // Refresh tokens are active too. What tells them apart is this, or their lack of an audience.
    let is_access_token = match answer.text("token_type")?.map(str::to_ascii_lowercase) {
        Some(kind) => ACCESS_TOKEN_TYPES.contains(&&*kind) || kind == "jwt" && signed.is_some(),
        None => signed.is_some() || answer.has("aud"),
    };
    if !is_access_token {
        return Err(Error::invalid("its issuer does not call it a bearer access token"));
    }
    answer.client().map_or(Ok(()), |_| answer.check_client(issuer))
}

/// Gives the answer's members the types that a JWT's claims have.
fn respell(answer: &mut Claims, signed: Option<&Claims>, issuer: &IssuerSettings) {
    answer.0.retain(|name, value| value != "" && !(name == "aud" && items(value).is_empty()));
    answer.spell_as_text("sub");
    for name in ["exp", "iat", "nbf"] {
        let time = answer.0.get(name).and_then(|time| time.as_str()?.trim().parse().ok());
        if let Some(time) = time.and_then(serde_json::Number::from_f64) {
            answer.0.insert(name.into(), time.into());
        }
    }
    // INDIGO IAM joins audiences with spaces, and groups with commas.
    let lists = issuer.claims.groups.iter().chain(&issuer.claims.roles);
    for (name, separator) in lists.map(|name| (name.as_str(), ',')).chain([("aud", ' ')]) {
        let Some(Value::String(joined)) = answer.0.get(name) else { continue };
        let own = signed.and_then(|claims| claims.0.get(name)).map(items).unwrap_or_default();
        // Where a name itself holds the separator, its parts are no names.
        let is_one_name = own.iter().filter_map(Value::as_str).any(|own| own.contains(separator))
            || name == "aud" && issuer.audiences.contains(joined)
            || separator == ',' && issuer.profile != Profile::Indigo && joined.contains(", ")
            || is_distinguished_name(joined);
        if !is_one_name {
            let parts = joined.split(separator).map(str::trim).filter(|part| !part.is_empty());
            let parts = Value::from_iter(parts);
            answer.0.insert(name.into(), parts);
        }
    }
}

/// Whether this is LDAP's `cn=users,dc=example`.
fn is_distinguished_name(text: &str) -> bool {
    let first = text.split_once('=').map(|(attribute, _)| attribute);
    first.is_some_and(|attribute| attribute.bytes().all(|byte| byte.is_ascii_alphabetic()))
}

/// `email_verified` must never come to stand beside another address than its own.
fn keep_one_email(signed: &mut Claims, answer: &mut Claims) {
    let is_verified = signed.0.get("email_verified").is_some_and(is_true) && signed.has("email");
    if is_verified || !answer.has("email") {
        answer.0.remove("email_verified");
    } else {
        signed.0.remove("email");
        signed.0.remove("email_verified");
    }
}

/// Lists and objects grow. Any other signed value stands, so that an answer cannot prolong a
/// token or hide it from a revocation.
fn add(signed: &mut Map<String, Value>, answer: Map<String, Value>) {
    for (name, more) in answer {
        match signed.entry(name) {
            Entry::Vacant(place) => drop(place.insert(more)),
            Entry::Occupied(own) => match (own.into_mut(), more) {
                (Value::Object(own), Value::Object(more)) => add(own, more),
                (Value::Array(own), Value::Array(more)) => own.extend(more),
                (Value::Array(own), more @ Value::String(_)) => own.push(more),
                _ => {}
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::fuzz::CONFIG;

    fn read(claims: Value) -> Claims {
        serde_json::from_value(claims).unwrap()
    }

    fn merged(signed: Option<Value>, answer: Value) -> Option<Value> {
        let mut answer = read(answer);
        answer.0.entry("active").or_insert(true.into());
        let mut all = claims(signed.map(read), answer, &CONFIG.decision.issuers[0]).ok()?;
        all.0.remove("active");
        Some(all.0.into())
    }

    #[test]
    fn an_answer_adds_to_a_signed_token() {
        for (name, signed, answered, expected) in [
            ("aud", Value::Null, json!("reana rucio"), json!(["reana", "rucio"])),
            ("aud", json!("reana"), json!("rucio"), json!(["reana", "rucio"])),
            ("aud", json!(["reana"]), json!([5]), json!(["reana"])),
            ("aud", json!("a b"), json!("a b"), json!(["a b", "a b"])),
            ("groups", Value::Null, json!("a,b"), json!(["a", "b"])),
            ("groups", Value::Null, json!("Friends, admins"), json!("Friends, admins")),
            ("groups", Value::Null, json!(["a,b"]), json!(["a,b"])),
            ("groups", Value::Null, json!("cn=a,dc=b"), json!("cn=a,dc=b")),
            ("groups", json!(["a,b"]), json!("a,b"), json!(["a,b", "a,b"])),
            ("groups", json!(["a"]), json!(""), json!(["a"])),
            ("scope", json!("openid run"), json!("openid"), json!(["openid run", "openid"])),
            ("exp", json!(10), json!(20), json!(10)),
            ("iat", json!(10), json!(20), json!(10)),
            ("nbf", Value::Null, json!("yesterday"), Value::Null),
            ("jti", json!("signed"), json!("other"), json!("signed")),
            ("iss", json!("https://a.test"), json!("https://a.test/"), json!("https://a.test")),
            ("sub", json!("7"), json!(7), json!("7")),
        ] {
            let all = merged(Some(json!({ name: signed })), json!({ name: answered }));
            assert_eq!(all.unwrap()[name], expected, "{name}: {signed} and {answered}");
        }
    }

    #[test]
    fn an_answer_can_end_a_signed_token() {
        for answer in [
            json!({"active": false}),
            json!({"active": "false"}),
            json!({"sub": "other"}),
            json!({"iss": "https://a.test/other"}),
            json!({"token_type": "refresh_token"}),
            json!({"token_type": "DPoP"}),
        ] {
            assert_eq!(merged(Some(json!({"sub": "s"})), answer.clone()), None, "{answer}");
        }
    }

    #[test]
    fn an_opaque_token_needs_a_type_or_an_audience() {
        for (answer, passes) in [
            (json!({"token_type": "ACCESS_TOKEN"}), true),
            (json!({"aud": "reana"}), true),
            (json!({"aud": []}), false),
            (json!({"token_type": "JWT"}), false),
            (json!({}), false),
        ] {
            assert_eq!(merged(None, answer.clone()).is_some(), passes, "{answer}");
        }
    }

    #[test]
    fn email_verified_stays_with_its_own_address() {
        let verified = |email| json!({"email": email, "email_verified": true});
        for (signed, answer, expected) in [
            (verified("a"), json!({"email": "b"}), verified("a")),
            (json!({"email": "a"}), verified("b"), verified("b")),
            (json!({"email": "a"}), json!({"email_verified": true}), json!({"email": "a"})),
            (json!({"email_verified": true}), json!({"email": "b"}), json!({"email": "b"})),
        ] {
            assert_eq!(merged(Some(signed), answer), Some(expected));
        }
    }
}
