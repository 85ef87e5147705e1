//! Takes the target out of each request line before hyper sees it.
//!
//! hyper refuses targets that ClickHouse accepts: those over 64 KB, and those with a raw `"`, `<` or `>`. It
//! still judges everything else. This only follows the bodies, to know where the next request starts.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, ReadBuf};
use tokio_util::io::poll_read_buf;

use crate::upstream::Framing;

/// ClickHouse's limit on a URL, and room for headers.
const MAX_HEAD: usize = (1 << 20) + (64 << 10);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Phase {
    #[default]
    Start,
    /// So many bytes are known to hold no end of the head.
    Head(usize),
    /// hyper has the head, and has yet to say what kind of body follows.
    Handed,
    Body(Framing),
    /// The input is not HTTP as it is known here, so hyper gets it untouched.
    Lost,
}

#[derive(Default)]
pub struct Inlet {
    phase: Phase,
    /// Read, but not yet looked at.
    input: BytesMut,
    /// A head on its way to hyper, without the rest of its target.
    head: [Bytes; 2],
    target: Option<Bytes>,
}

impl Inlet {
    /// hyper has parsed a head. Gives its target, unless that was left in place.
    pub fn begin(&mut self, body: Framing) -> Option<Bytes> {
        if self.phase == Phase::Handed {
            self.phase = if body == Framing::ENDED { Phase::Start } else { Phase::Body(body) };
        }
        self.target.take()
    }

    pub fn is_in_body(&self) -> bool {
        matches!(self.phase, Phase::Body(_))
    }

    pub fn poll_read(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.head.iter().all(Bytes::is_empty) {
            match self.phase {
                Phase::Start | Phase::Head(_) => {
                    if self.take_head() {
                        continue;
                    }
                    if self.input.capacity() - self.input.len() < 1024 {
                        self.input.reserve(4096);
                    }
                    if ready!(poll_read_buf(Pin::new(&mut *stream), cx, &mut self.input))? == 0 {
                        return Poll::Ready(Ok(()));
                    }
                }
                Phase::Handed => self.phase = Phase::Lost,
                Phase::Body(_) | Phase::Lost if self.input.is_empty() => {
                    let start = out.filled().len();
                    ready!(Pin::new(stream).poll_read(cx, out))?;
                    let end = start + self.follow_body(&out.filled()[start..]);
                    self.input.extend_from_slice(&out.filled()[end..]);
                    out.set_filled(end);
                    return Poll::Ready(Ok(()));
                }
                Phase::Body(_) | Phase::Lost => {
                    let mut input = std::mem::take(&mut self.input);
                    let count = self.follow_body(&input[..input.len().min(out.remaining())]);
                    out.put_slice(&input[..count]);
                    input.advance(count);
                    self.input = input;
                    return Poll::Ready(Ok(()));
                }
            }
        }
        for part in &mut self.head {
            out.put_slice(&part.split_to(part.len().min(out.remaining())));
        }
        Poll::Ready(Ok(()))
    }

    /// False if that needs more input.
    fn take_head(&mut self) -> bool {
        let searched = if let Phase::Head(searched) = self.phase { searched } else { 0 };
        self.input.advance(self.input.iter().take_while(|byte| b"\r\n".contains(byte)).count());
        let Some(first) = self.input.first() else { return false };
        let mut line_starts = memchr::memchr_iter(b'\n', &self.input[searched..]).map(|at| searched + at + 1);
        let end = line_starts.find_map(|at| match self.input[at..] {
            [b'\n', ..] => Some(at + 1),
            [b'\r', b'\n', ..] => Some(at + 2),
            _ => None,
        });
        self.phase = match end {
            _ if !first.is_ascii_alphabetic() || end.unwrap_or(self.input.len()) > MAX_HEAD => Phase::Lost,
            None => Phase::Head(self.input.len().saturating_sub(2)),
            Some(end) => {
                let head = self.input.split_to(end).freeze();
                self.lift(head);
                Phase::Handed
            }
        };
        !matches!(self.phase, Phase::Head(_))
    }

    fn lift(&mut self, head: Bytes) {
        let start = head.iter().take_while(|byte| byte.is_ascii_alphabetic()).count() + 1;
        let end = start + head[start..].iter().take_while(|&&byte| byte > b' ' && byte != 0x7f).count();
        if head[start - 1..].starts_with(b" /") && head.get(end) == Some(&b' ') {
            self.target = Some(head.slice(start..end));
            self.head = [head.slice(..=start), head.slice(end..)];
        } else {
            self.head = [head, Bytes::new()];
        }
    }

    /// How much of `input` belongs to the current request.
    fn follow_body(&mut self, input: &[u8]) -> usize {
        let mut at = 0;
        while let Phase::Body(framing) = &mut self.phase
            && at < input.len()
        {
            match framing.advance(&input[at..]) {
                Ok(run) if *framing == Framing::ENDED => {
                    self.phase = Phase::Start;
                    return at + run.end;
                }
                Ok(run) => at += run.end,
                Err(_) => self.phase = Phase::Lost,
            }
        }
        input.len()
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    /// What hyper would see and the targets that were taken out, if the heads announce these bodies.
    fn pass(input: &[u8], cut: usize, bodies: &[Framing]) -> (String, Vec<Option<Bytes>>) {
        let mut stream = tokio::io::AsyncReadExt::chain(&input[..cut], &input[cut..]);
        let (mut inlet, mut seen, mut targets) = (Inlet::default(), Vec::new(), Vec::new());
        loop {
            let mut space = [0; 7];
            let mut out = ReadBuf::new(&mut space);
            assert!(
                inlet.poll_read(&mut stream, &mut Context::from_waker(Waker::noop()), &mut out).is_ready()
            );
            if out.filled().is_empty() {
                return (String::from_utf8(seen).unwrap(), targets);
            }
            seen.extend(out.filled());
            if inlet.phase == Phase::Handed && inlet.head.iter().all(Bytes::is_empty) {
                targets.push(inlet.begin(bodies[targets.len()]));
            }
        }
    }

    #[test]
    fn lifts_targets_and_never_touches_a_body() {
        let lookalike = "GET /x HTTP/1.1\r\n\r\n";
        let requests = |[a, b, c]: [&str; 3]| {
            format!(
                "POST {a} HTTP/1.1\r\nA: b\r\n\r\n{lookalike}POST {b} HTTP/1.1\n\n13\r\n{lookalike}\r\n0\r\n\r\n\
                 GET {c} HTTP/1.1\r\n\r\nOPTIONS * HTTP/1.1\r\n\r\n"
            )
        };
        let targets = ["/?q=\"<>\"", "/b", "/"];
        let input = format!("\r\n{}", requests(targets));
        for cut in 0..input.len() {
            let bodies = [Framing::Length(19), Framing::CHUNKED, Framing::ENDED, Framing::ENDED];
            let (seen, lifted) = pass(input.as_bytes(), cut, &bodies);
            assert_eq!(seen, requests(["/"; 3]));
            assert_eq!(lifted, [&targets.map(|target| Some(target.into()))[..], &[None]].concat());
        }
    }

    #[test]
    fn leaves_other_protocols_for_hyper_to_refuse() {
        assert_eq!(pass(b"\x16\x03\x01", 1, &[]).0, "\x16\x03\x01");
    }
}
