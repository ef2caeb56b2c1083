//! Who may ask what: tokens, or without them, only programs and pages of this machine.

use super::error::{ApiError, Result};
use crate::args::Usage;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use std::env::{self, VarError};
use std::net::{IpAddr, SocketAddr};
use subtle::ConstantTimeEq;

/// What a route needs, or a request has.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Right {
    /// For what tells nothing of the data.
    None,
    Read,
    Write,
}

pub(super) enum Access {
    Local,
    Tokens { write: String, read: Option<String> },
}

fn token_in(variable: &str) -> std::result::Result<Option<String>, Usage> {
    let is_sendable =
        |token: &str| !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
    match env::var(variable) {
        Err(VarError::NotPresent) => Ok(None),
        Ok(token) if is_sendable(&token) => Ok(Some(token)),
        _ => Err(Usage::new(format!(
            "{variable} is empty, or has spaces or characters outside ASCII; make one with \
             `openssl rand -hex 32`"
        ))),
    }
}

impl Access {
    /// The access that the environment gives to a server at `address`.
    pub(super) fn from_environment(address: SocketAddr) -> std::result::Result<Self, Usage> {
        let exposed = !is_loopback(address.ip());
        match (token_in("EBB_TOKEN")?, token_in("EBB_READ_TOKEN")?, exposed) {
            (Some(write), Some(read), _) if write == read => Err(Usage::new(
                "EBB_READ_TOKEN is the same as EBB_TOKEN, so it could write; give it another value",
            )),
            (Some(write), read, _) => Ok(Self::Tokens { write, read }),
            (None, Some(_), _) => Err(Usage::new(
                "EBB_READ_TOKEN is a second token; set EBB_TOKEN too",
            )),
            (None, None, true) => Err(Usage::new(format!(
                "other machines can reach {address}, so it needs a token; set EBB_TOKEN, or \
                 listen on 127.0.0.1"
            ))),
            (None, None, false) => Ok(Self::Local),
        }
    }

    pub(super) fn check(&self, headers: &HeaderMap, needed: Right) -> Result<()> {
        let Self::Tokens { write, read } = self else {
            return check_local(headers);
        };
        let offered = bearer_token(headers).unwrap_or_default();
        // The time that this takes can tell a token's length, and nothing of its characters.
        let is_offered = |token: &str| bool::from(token.as_bytes().ct_eq(offered.as_bytes()));
        let held = match (is_offered(write), read.as_deref().is_some_and(is_offered)) {
            (true, _) => Right::Write,
            (false, true) => Right::Read,
            (false, false) => Right::None,
        };
        match held {
            _ if held >= needed => Ok(()),
            Right::Read => Err(ApiError::forbidden(
                "this token can only read; use the server's EBB_TOKEN",
            )),
            _ => Err(ApiError::new(
                StatusCode::UNAUTHORIZED,
                "unauthorized",
                "the token is missing or wrong; send the header `Authorization: Bearer TOKEN`",
            )),
        }
    }
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let value = headers.get(header::AUTHORIZATION)?.to_str().ok()?;
    let (scheme, token) = value.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

fn is_loopback(address: IpAddr) -> bool {
    address.to_canonical().is_loopback()
}

/// Any port will do, since a tunnel may have another.
fn names_this_machine(host: &HeaderValue) -> bool {
    let Ok(authority) = Authority::try_from(host.as_bytes()) else {
        return false;
    };
    let name = authority.host().trim_matches(['[', ']']);
    let is_local = name.eq_ignore_ascii_case("localhost") || name.parse().is_ok_and(is_loopback);
    is_local && !authority.as_str().contains('@')
}

/// A web page can make its visitor's browser call any address, and can point its own name at this
/// machine. The browser gives the first away in `Origin`, and the second in `Host`.
fn check_local(headers: &HeaderMap) -> Result<()> {
    if !headers.get_all(header::HOST).iter().all(names_this_machine) {
        return Err(ApiError::forbidden(
            "with no token, the server answers only to localhost; use that name, or set EBB_TOKEN",
        ));
    }
    let host = headers.get(header::HOST).map(HeaderValue::as_bytes);
    let is_own =
        |origin: &HeaderValue| host.is_some() && origin.as_bytes().strip_prefix(b"http://") == host;
    if !headers.get_all(header::ORIGIN).iter().all(is_own) {
        return Err(ApiError::forbidden(
            "another site's page may not call this server; call it from that site's back end",
        ));
    }
    Ok(())
}
