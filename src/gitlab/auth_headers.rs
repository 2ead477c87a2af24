//! The headers that get a request past a gateway, and then past GitLab. Pure.

use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderName, HeaderValue};
use secrecy::{ExposeSecret, SecretString};

use crate::api::RESERVED_HEADERS;

/// The gateway's, and GitLab's token. The error is a sentence for the user, and quotes no value.
pub(super) fn request_headers(token: &SecretString, gateway: &[(String, SecretString)]) -> Result<HeaderMap, String> {
    let mut headers = HeaderMap::new();
    for (name, value) in gateway {
        let parsed =
            HeaderName::try_from(name).map_err(|_| "a header's name may have letters, digits and - _ . only")?;
        if RESERVED_HEADERS.contains(&parsed.as_str()) {
            return Err(format!("the header {name} is glhook's own to set; remove it"));
        }
        let value = sensitive_value(value.expose_secret().trim()).ok_or_else(|| {
            format!("the value of the header {name} is empty, or has a line break or control character")
        })?;
        if headers.insert(parsed, value).is_some() {
            return Err(format!("the header {name} is given twice; remove one"));
        }
    }
    let token = token.expose_secret();
    let (name, value) = match headers.contains_key(AUTHORIZATION) {
        true => (HeaderName::from_static("private-token"), token.to_owned()),
        false => (AUTHORIZATION, format!("Bearer {token}")),
    };
    let is_token = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
    let value = sensitive_value(&value).filter(|_| is_token);
    headers.insert(name, value.ok_or("the API token is empty, or has spaces or other characters that no token has")?);
    Ok(headers)
}

fn sensitive_value(text: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_str(text).ok().filter(|value| !value.is_empty())?;
    value.set_sensitive(true);
    Some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers_with(gateway: &[(&str, &str)]) -> Result<HeaderMap, String> {
        request_headers(
            &"token".into(),
            &Vec::from_iter(gateway.iter().map(|&(name, value)| (name.into(), value.into()))),
        )
    }

    #[test]
    fn the_token_moves_to_private_token_when_a_gateway_uses_authorization() {
        assert_eq!(headers_with(&[("X-Gate", "a\n")]).unwrap()["Authorization"], "Bearer token");
        let headers = headers_with(&[("authorization", "Basic a")]).unwrap();
        assert_eq!([&headers["Authorization"], &headers["PRIVATE-TOKEN"]], ["Basic a", "token"]);
    }

    #[test]
    fn reserved_malformed_and_repeated_headers_are_refused() {
        for gateway in [
            &[("HOST", "a")][..],
            &[("Content-Length", "0")],
            &[("Private-Token", "a")],
            &[("X-A: b", "c")],
            &[("X-A", "a\r\nHost: b")],
            &[("X-A", " ")],
            &[("X-A", "a"), ("x-a", "b")],
        ] {
            assert!(headers_with(gateway).is_err(), "{gateway:?}");
        }
    }
}
