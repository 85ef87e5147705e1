//! One client's connection, from its handshake to its close. All its work happens in one task.

use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::{MissedTickBehavior, interval, timeout};
use tokio_util::sync::CancellationToken;
use tracing::debug;

use super::answer::{self, Answer, Refusal};
use super::read::Envelope;
use super::socket::{Socket, Turn};
use super::{Proxy, relay};
use crate::tls::Stream;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Connection {
    pub proxy: Arc<Proxy>,
    pub peer: IpAddr,
    /// The connection is beyond the limit, and is served only to say so.
    pub is_refused: bool,
}

impl Connection {
    /// After `stop`, it ends with its current request.
    pub async fn run(self, stream: TcpStream, stop: CancellationToken) {
        let end = match self.is_refused {
            true => timeout(REFUSAL_TIMEOUT, self.serve(stream, stop)).await.unwrap_or(Ok(())),
            false => self.serve(stream, stop).await,
        };
        if let Err(error) = end {
            debug!(client = %self.peer, %error, "a connection ended early");
        }
    }

    async fn open(&self, stream: TcpStream) -> io::Result<Box<dyn Stream>> {
        stream.set_nodelay(true)?;
        let Some(tls) = &self.proxy.tls else { return Ok(Box::new(stream)) };
        Ok(Box::new(timeout(HANDSHAKE_TIMEOUT, Box::pin(tls.accept(stream))).await??))
    }

    async fn serve(&self, stream: TcpStream, stop: CancellationToken) -> io::Result<()> {
        let Some(stream) = stop.run_until_cancelled(self.open(stream)).await else { return Ok(()) };
        let (mut socket, client) = Socket::new(stream?);
        let service = service_fn(|request| {
            let (turn, target) = client.begin(&request);
            self.answer(request, target, turn)
        });
        let mut http = http1::Builder::new()
            .keep_alive(!self.is_refused)
            .auto_date_header(false)
            .title_case_headers(true)
            .serve_connection(TokioIo::new(&mut socket), service);

        // One slow clock costs less than a timer for each read and write.
        let limits = &self.proxy.config;
        let mut clock =
            interval(limits.idle_timeout.min(limits.stall_timeout) / 8 + Duration::from_millis(1));
        clock.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let (mut stopped, mut is_stopping) = (pin!(stop.cancelled()), false);
        loop {
            tokio::select! {
                biased;
                end = &mut http => break end.map_err(io::Error::other)?,
                () = &mut stopped, if !is_stopping => {
                    is_stopping = true;
                    Pin::new(&mut http).graceful_shutdown();
                }
                _ = clock.tick() => if client.is_overdue(limits) {
                    return Err(io::ErrorKind::TimedOut.into());
                }
            }
        }
        drop(http);
        socket.linger().await;
        Ok(())
    }

    async fn answer(
        &self,
        request: Request<Incoming>,
        target: Bytes,
        turn: Turn,
    ) -> Result<Response<answer::Stream>, Infallible> {
        if self.is_refused {
            return Ok(Answer::refused(Refusal::Crowded).into_response(turn, None).await);
        }
        let (mut head, body) = request.into_parts();
        if self.proxy.config.forwarded_for {
            append_forwarded(&mut head.headers, self.peer);
        }
        Ok(relay::handle(&self.proxy, &Envelope::new(&head.method, &target, &head.headers), body, turn).await)
    }
}

/// ClickHouse reads only the first such header, and trusts its last entry.
fn append_forwarded(headers: &mut HeaderMap, address: IpAddr) {
    let address = address.to_string();
    let earlier = headers.get_all("x-forwarded-for").iter().map(HeaderValue::as_bytes);
    let list = earlier.chain([address.as_bytes()]).collect::<Vec<_>>().join(&b", "[..]);
    headers.insert("x-forwarded-for", list.try_into().expect("header values and an address"));
}
