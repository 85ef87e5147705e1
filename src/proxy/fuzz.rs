//! What the fuzz target `request` runs.

use std::convert::Infallible;
use std::io::Cursor;
use std::pin::pin;
use std::task::{Context, Waker};

use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncReadExt;

use super::answer::{Answer, Refusal};
use super::peek::Peek;
use super::read::{Envelope, Kind};
use super::socket::Socket;
use super::waiting::Waiting;
use crate::request::Request;

/// Reads `input` as all that a client sends on one connection, arriving in two pieces.
pub fn request(input: &[u8]) {
    let (first, second) = input.split_at(input.len() * 3 / 4);
    let stream = tokio::io::join(Cursor::new(first.to_vec()).chain(Cursor::new(second.to_vec())), Vec::new());
    let (socket, client) = Socket::new(Box::new(stream));
    let service = service_fn(|request: http::Request<Incoming>| {
        let (turn, target) = client.begin(&request);
        async move {
            let (head, body) = request.into_parts();
            read(&Envelope::new(&head.method, &target, &head.headers), body).await;
            Ok::<_, Infallible>(Answer::refused(Refusal::Killed).into_response(turn, None).await)
        }
    });
    let mut connection =
        pin!(http1::Builder::new().half_close(true).serve_connection(TokioIo::new(socket), service));
    let mut cx = Context::from_waker(Waker::noop());
    assert!(
        (0..input.len() + 10).any(|_| connection.as_mut().poll(&mut cx).is_ready()),
        "the connection hangs"
    );
}

async fn read(envelope: &Envelope<'_>, body: Incoming) -> Option<()> {
    let mut body = Peek::new(envelope, body);
    let kind = body.read(envelope).await.ok()?;
    let content = envelope.content(&body.start).ok().filter(|_| body.is_whole())?;
    assert!(kind.is_none() || kind == Kind::of(&content.sql), "the start of a request misled");
    let request = envelope.request(&content).ok()?;
    Waiting::default().kill(&request);

    // Other SQL must change nothing else about a request.
    let sql = format!("SELECT {}", request.sql.get(..200).unwrap_or_default());
    let other = envelope.with_sql(&content, &sql, true);
    let envelope = Envelope::new(envelope.method, &other.target, &other.headers);
    let again = envelope.content(&other.body).and_then(|content| envelope.request(&content));
    if other.body.len() <= super::read::MAX_BODY {
        assert_eq!(
            format!("{:?}", again.expect("a readable request")),
            format!("{:?}", Request { sql, ..request })
        );
    }
    Some(())
}
