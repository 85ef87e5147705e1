//! Who may use the admin listener.
//!
//! With a token, whoever has it. Without one the listener is on loopback, where the danger is a web page
//! that the operator's browser has open: it can send requests there, or have its own name resolve there.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use secrecy::ExposeSecret;
use sha2::{Digest, Sha256};

use super::ApiError;
use crate::app::App;

pub async fn guard(State(app): State<Arc<App>>, request: Request, next: Next) -> Response {
    let headers = request.headers();
    match &app.config.admin.token {
        Some(token) if !has_token(headers, token.expose_secret()) => {
            let error = ApiError::new(
                StatusCode::UNAUTHORIZED,
                "send `admin.token` as `Authorization: Bearer TOKEN`",
            );
            ([(header::WWW_AUTHENTICATE, "Bearer")], error).into_response()
        }
        None if !is_local(headers) => {
            let why =
                "without `admin.token`, only requests to localhost that come from no other site are served";
            ApiError::new(StatusCode::FORBIDDEN, why).into_response()
        }
        _ => next.run(request).await,
    }
}

fn has_token(headers: &HeaderMap, token: &str) -> bool {
    let given = text(headers, "authorization").and_then(|value| value.split_once(' '));
    // Comparing digests takes a time that says nothing about the token.
    given.is_some_and(|(scheme, given)| {
        scheme.eq_ignore_ascii_case("bearer") && Sha256::digest(given.trim()) == Sha256::digest(token)
    })
}

fn is_local(headers: &HeaderMap) -> bool {
    let host = text(headers, "host");
    let same_origin = text(headers, "origin")
        .is_none_or(|origin| origin.split_once("://").is_some_and(|(_, authority)| Some(authority) == host));
    // Browsers send no Origin with a plain GET, but they do send this.
    let same_site = matches!(text(headers, "sec-fetch-site"), None | Some("same-origin" | "none"));
    host.is_none_or(is_loopback) && same_origin && same_site
}

fn is_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    })
}

/// A value that is not text counts as present, and matches nothing.
fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

/// Keeps other sites from framing or embedding a response, and the page from loading anything from them.
pub async fn harden(mut response: Response) -> Response {
    let policy = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
    for (name, value) in [
        ("content-security-policy", policy),
        ("cross-origin-resource-policy", "same-origin"),
        ("x-content-type-options", "nosniff"),
        ("cache-control", "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
