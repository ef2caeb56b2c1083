//! The console's files, which are built into the binary.

use super::body;
use axum::http::{HeaderValue, header};
use axum::response::Response;

/// Nothing runs or loads but the console's own files, and no script can turn text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

pub(super) struct File {
    pub(super) path: &'static str,
    content_type: &'static str,
    text: &'static str,
}

const HTML: &str = "text/html; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

macro_rules! console_file {
    ($name:literal, $content_type:expr) => {
        File {
            path: concat!("/console/", $name),
            content_type: $content_type,
            text: include_str!(concat!("console/", $name)),
        }
    };
}

pub(super) const FILES: &[File] = &[
    File {
        path: "/",
        ..console_file!("index.html", HTML)
    },
    console_file!("icon.svg", "image/svg+xml"),
    console_file!("style.css", "text/css; charset=utf-8"),
    console_file!("api.js", SCRIPT),
    console_file!("charts.js", SCRIPT),
    console_file!("dom.js", SCRIPT),
    console_file!("feeds.js", SCRIPT),
    console_file!("formula.js", SCRIPT),
    console_file!("history.js", SCRIPT),
    console_file!("hits.js", SCRIPT),
    console_file!("item.js", SCRIPT),
    console_file!("facets.js", SCRIPT),
    console_file!("likes.js", SCRIPT),
    console_file!("main.js", SCRIPT),
    console_file!("search.js", SCRIPT),
    console_file!("settings.js", SCRIPT),
    console_file!("stats.js", SCRIPT),
];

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
