//! The bodies of requests and answers, within their bounds.

use super::error::{ApiError, Result};
use super::limits::{ANSWER_BYTES, BUFFERED_BYTES, CHANGES, NESTING, VALUES};
use axum::body::{Body, Bytes, HttpBody};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::Response;
use http_body_util::BodyExt;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub(super) const JSON: &str = "application/json";

/// The memory that bodies share. It has one permit for each byte.
pub(super) struct Buffers(Arc<Semaphore>);

/// Bytes that count toward the bound until they are dropped.
pub(super) struct Buffer {
    bytes: Vec<u8>,
    room: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Buffers {
    pub(super) fn new() -> Self {
        Self(Arc::new(Semaphore::new(BUFFERED_BYTES)))
    }

    fn reserve(&self, bytes: usize) -> Result<OwnedSemaphorePermit> {
        let room = Arc::clone(&self.0).try_acquire_many_owned(bytes as u32);
        room.map_err(|_| ApiError::overloaded("the memory for requests"))
    }

    /// Receives a body of up to `limit` bytes, which has this long to arrive.
    pub(super) async fn receive(
        &self,
        body: Body,
        limit: usize,
        patience: Duration,
    ) -> Result<Buffer> {
        let received = tokio::time::timeout(patience, self.gather(body, limit)).await;
        received.unwrap_or_else(|_| {
            let message = format!("the body took over {patience:?} to arrive; send a smaller one");
            Err(ApiError::new(
                StatusCode::REQUEST_TIMEOUT,
                "too_slow",
                message,
            ))
        })
    }

    /// Room is taken as the bytes arrive, so that a client cannot hold it with a mere promise.
    async fn gather(&self, mut body: Body, limit: usize) -> Result<Buffer> {
        let too_large = || {
            ApiError::too_large(format_args!(
                "the body is over the limit of {} MiB; split it",
                limit >> 20
            ))
        };
        if body.size_hint().lower() > limit as u64 {
            return Err(too_large());
        }
        let mut buffer = Buffer {
            bytes: Vec::new(),
            room: self.reserve(0)?,
        };
        while let Some(frame) = body.frame().await {
            let frame =
                frame.map_err(|_| ApiError::invalid("the body broke off; send it again"))?;
            let Some(data) = frame.data_ref() else {
                continue;
            };
            if buffer.bytes.len() + data.len() > limit {
                return Err(too_large());
            }
            buffer.room.merge(self.reserve(data.len())?);
            buffer.bytes.extend_from_slice(data);
        }
        Ok(buffer)
    }

    /// A query's answer, which keeps its room until the client has read it.
    pub(super) fn hold(&self, answer: String) -> Result<Bytes> {
        if answer.len() > ANSWER_BYTES {
            return Err(ApiError::too_large(format_args!(
                "the answer would be over {} MiB; ask for fewer items or fields",
                ANSWER_BYTES >> 20
            )));
        }
        let room = self.reserve(answer.len())?;
        let bytes = answer.into_bytes();
        Ok(Bytes::from_owner(Buffer { bytes, room }))
    }
}

impl Buffer {
    pub(super) fn len(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn text(&self) -> Result<&str> {
        let text = std::str::from_utf8(&self.bytes)
            .map_err(|_| ApiError::invalid("the body is not UTF-8; send JSON, uncompressed"))?;
        Ok(text.trim_start_matches('\u{feff}').trim_ascii())
    }
}

/// Refuses JSON that is too deep or has too many values, before any parser spends memory on it.
pub(super) fn check_shape(json: &str) -> Result<()> {
    let is_array = json.starts_with('[');
    let mut depth = 0_usize;
    let mut elements = 1;
    let mut values = 1;
    let mut is_in_string = false;
    let mut bytes = json.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'"' => is_in_string = !is_in_string,
            _ if is_in_string => {}
            b'[' | b'{' if depth == NESTING => {
                return Err(ApiError::invalid(format_args!(
                    "the body is nested more than {NESTING} deep; flatten it"
                )));
            }
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            b',' if is_array && depth == 1 && values <= VALUES => {
                elements += 1;
                values = 1;
            }
            b',' => values += 1,
            _ => {}
        }
    }
    if elements > CHANGES {
        return Err(ApiError::too_large(format_args!(
            "the array has {elements} elements, over the limit of {CHANGES}; split it"
        )));
    }
    if values > VALUES {
        return Err(ApiError::too_large(format_args!(
            "an object has over {VALUES} values; shorten its lists"
        )));
    }
    Ok(())
}

pub(super) fn response(content_type: &'static str, body: impl Into<Body>) -> Response {
    let mut response = Response::new(body.into());
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    // So that no browser takes users' text for a page or a script.
    headers.insert(
        header::X_CONTENT_TYPE_OPTIONS,
        HeaderValue::from_static("nosniff"),
    );
    response
}
