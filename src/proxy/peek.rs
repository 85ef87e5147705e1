//! Reads as little of a body as it takes to know what the request is.

use bytes::{Bytes, BytesMut};
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};

use super::read::{Envelope, Kind, MAX_BODY};
use crate::upstream::Payload;

/// A client's body, of which the start has been read.
pub struct Peek {
    pub start: Bytes,
    /// `None` once all has been read.
    rest: Option<Incoming>,
    length: Option<u64>,
    /// Whether the request announced a body, even an empty one. ClickHouse refuses a POST that does not.
    is_announced: bool,
}

impl Peek {
    pub fn new(envelope: &Envelope, body: Incoming) -> Self {
        Self {
            start: Bytes::new(),
            length: body.size_hint().exact(),
            rest: (!body.is_end_stream()).then_some(body),
            is_announced: [CONTENT_LENGTH, TRANSFER_ENCODING]
                .iter()
                .any(|it| envelope.headers.contains_key(it)),
        }
    }

    pub fn is_whole(&self) -> bool {
        self.rest.is_none()
    }

    /// Stops at the first word of a statement that may bring data, and otherwise at the end or the limit.
    pub async fn read(&mut self, envelope: &Envelope<'_>) -> Result<Option<Kind>, hyper::Error> {
        let mut kind = envelope.kind(&self.start);
        let mut looked_at = 0;
        while let Some(rest) = &mut self.rest
            && self.start.len() <= MAX_BODY
            && matches!(kind, None | Some(Kind::Select | Kind::Kill))
        {
            let frame = rest.frame().await.transpose()?;
            if frame.is_none() || rest.is_end_stream() {
                self.rest = None;
            }
            self.append(frame.and_then(|frame| frame.into_data().ok()).unwrap_or_default());
            // Each look decodes from the start, so looks must grow rare.
            if kind.is_none()
                && (self.is_whole() || self.start.len() > (looked_at + looked_at / 2).min(MAX_BODY))
            {
                looked_at = self.start.len();
                kind = envelope.kind(&self.start);
            }
        }
        Ok(kind)
    }

    fn append(&mut self, data: Bytes) {
        if self.start.is_empty() {
            self.start = data;
        } else if !data.is_empty() {
            let mut joined = BytesMut::from(std::mem::take(&mut self.start));
            joined.extend_from_slice(&data);
            self.start = joined.freeze();
        }
    }

    /// The body as it came. Only a whole one can be had twice.
    pub fn payload(&mut self) -> Payload {
        match self.rest.take() {
            Some(rest) => {
                Payload::Stream { start: std::mem::take(&mut self.start), rest, length: self.length }
            }
            None if self.is_announced => Payload::Whole(self.start.clone()),
            None => Payload::None,
        }
    }

    /// Whether ClickHouse would refuse the request for its missing length.
    pub fn lacks_length(&self, envelope: &Envelope) -> bool {
        !self.is_announced && envelope.method == http::Method::POST
    }
}
