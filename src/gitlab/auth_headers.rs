//! Builds the HTTP headers that authenticate each request: the API token for GitLab, and any extra headers for a
//! gateway or proxy in front of GitLab.

use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderName, HeaderValue};
use secrecy::{ExposeSecret, SecretString};

use crate::api::RESERVED_HEADERS;

/// Returns the headers for a gateway in front of GitLab, together with the header for GitLab's API token. The token is
/// sent as a bearer token, or in `PRIVATE-TOKEN` if the gateway needs `Authorization` for itself.
///
/// The error is a message for the user, and never quotes a header's value.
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
    let (name, text) = if headers.contains_key(AUTHORIZATION) {
        (HeaderName::from_static("private-token"), token.to_owned())
    } else {
        (AUTHORIZATION, format!("Bearer {token}"))
    };
    let is_well_formed = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
    let value = match sensitive_value(&text) {
        Some(value) if is_well_formed => value,
        _ => return Err("the API token is empty, or has spaces or other invalid characters".into()),
    };
    headers.insert(name, value);
    Ok(headers)
}

/// Returns `text` as a header value that debug output does not show, or `None` if it is empty or not a valid value.
fn sensitive_value(text: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_str(text).ok().filter(|value| !value.is_empty())?;
    value.set_sensitive(true);
    Some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers_with(gateway: &[(&str, &str)]) -> Result<HeaderMap, String> {
        let gateway = Vec::from_iter(gateway.iter().map(|&(name, value)| (name.into(), value.into())));
        request_headers(&"token".into(), &gateway)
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
