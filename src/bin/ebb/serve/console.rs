//! The console's files, which are built into the binary.

use super::body;
use axum::http::{HeaderValue, header};
use axum::response::Response;

/// Nothing runs or loads but the console's own files, and no script can turn text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

#[derive(Clone, Copy)]
pub(super) struct File {
    pub(super) path: &'static str,
    content_type: &'static str,
    text: &'static str,
}

pub(super) const FILES: [File; 0] = [];

impl File {
    pub(super) fn response(&self) -> Response {
        let mut response = body::response(self.content_type, self.text);
        for (name, value) in [
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::REFERRER_POLICY, "no-referrer"),
            // So that no browser mixes the files of two releases.
            (header::CACHE_CONTROL, "no-cache"),
        ] {
            response
                .headers_mut()
                .insert(name, HeaderValue::from_static(value));
        }
        response
    }
}
