//! The listener that clients talk to as if it were ClickHouse.

mod answer;
mod peek;
mod read;
mod relay;
mod socket;
mod waiting;

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Request, Response};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tracing::{debug, warn};

use answer::{Answer, Refusal};
use read::Envelope;
use socket::{Socket, Turn};
use waiting::Waiting;

use crate::app::App;
use crate::engine::Engine;
use crate::metrics::Metrics;
use crate::upstream::{Framing, Upstream};
use crate::{config, tls};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// So many connections beyond the limit are told why, for so long each. Any more are just closed.
const MAX_REFUSALS: usize = 64;
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Proxy {
    engine: Arc<Engine>,
    upstream: Arc<Upstream>,
    metrics: Arc<Metrics>,
    config: config::Listener,
    tls: Option<TlsAcceptor>,
    waiting: Waiting,
    /// The value of the `Keep-Alive` header.
    keep_alive: String,
}

/// How a connection is served.
#[derive(Clone, Copy)]
struct Peer {
    address: IpAddr,
    is_refused: bool,
}

impl Proxy {
    pub fn new(app: &App) -> Result<Arc<Self>, tls::Error> {
        let config = app.config.listener.clone();
        Ok(Arc::new(Self {
            engine: app.engine.clone(),
            upstream: app.upstream.clone(),
            metrics: app.metrics.clone(),
            tls: config.tls.as_ref().map(tls::acceptor).transpose()?,
            waiting: Waiting::default(),
            keep_alive: format!("timeout={}", config.idle_timeout.as_secs()),
            config,
        }))
    }

    /// Serves until `stop`, then lets running requests finish.
    pub async fn serve(self: Arc<Self>, listener: TcpListener, stop: CancellationToken) {
        let limit = self.config.max_connections;
        // Each connection needs another to ClickHouse, and the usual soft limit is 1024.
        let files = u64::from(limit) * 2 + 1024;
        if let Ok(allowed) = rlimit::increase_nofile_limit(files)
            && allowed < files
        {
            warn!(allowed, needed = files, "too few open files are allowed for `listener.max_connections`");
        }
        let (places, refusals) =
            (Arc::new(Semaphore::new(limit as usize)), Arc::new(Semaphore::new(MAX_REFUSALS)));
        while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
            let Ok((stream, address)) = accepted.inspect_err(|error| warn!(%error, "cannot accept a client"))
            else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let place = places.clone().try_acquire_owned();
            let peer = Peer { address: address.ip().to_canonical(), is_refused: place.is_err() };
            let Ok(permit) = place.or_else(|_| refusals.clone().try_acquire_owned()) else { continue };
            let connection = self.clone().connection(stream, peer, stop.child_token());
            tokio::spawn(async move {
                let patience = if peer.is_refused { REFUSAL_TIMEOUT } else { Duration::MAX };
                if let Ok(Err(error)) = timeout(patience, connection).await {
                    debug!(client = %peer.address, %error, "a connection ended early");
                }
                drop(permit);
            });
        }
        drop(listener);
        if timeout(self.config.drain_timeout, places.acquire_many(limit)).await.is_err() {
            let running = limit as usize - places.available_permits();
            warn!(running, "`listener.drain_timeout` is over, so running requests are cut off");
        }
    }

    async fn connection(
        self: Arc<Self>,
        stream: TcpStream,
        peer: Peer,
        stop: CancellationToken,
    ) -> std::io::Result<()> {
        stream.set_nodelay(true)?;
        let stream: Box<dyn tls::Stream> = match &self.tls {
            None => Box::new(stream),
            Some(tls) => Box::new(
                Box::pin(timeout(HANDSHAKE_TIMEOUT.min(self.config.idle_timeout), tls.accept(stream)))
                    .await??,
            ),
        };
        let (mut socket, client) = Socket::new(stream);
        let service = service_fn(|request: Request<Incoming>| {
            let (turn, target) =
                client.begin(request.body().size_hint().exact().map_or(Framing::CHUNKED, Framing::Length));
            self.request(request, target, turn, peer)
        });
        {
            let mut http = pin!(
                http1::Builder::new()
                    .keep_alive(!peer.is_refused)
                    .auto_date_header(false)
                    .title_case_headers(true)
                    .serve_connection(TokioIo::new(&mut socket), service)
            );
            // One slow clock per connection costs less than a timer per read and write.
            let mut clock = tokio::time::interval(
                self.config
                    .idle_timeout
                    .min(self.config.stall_timeout)
                    .div_f32(8.0)
                    .max(Duration::from_millis(10)),
            );
            let (mut stopped, mut is_stopping) = (pin!(stop.cancelled()), false);
            loop {
                tokio::select! {
                    biased;
                    end = &mut http => break end.map_err(std::io::Error::other)?,
                    () = &mut stopped, if !is_stopping => {
                        is_stopping = true;
                        http.as_mut().graceful_shutdown();
                    }
                    _ = clock.tick() => if client.is_overdue(&self.config) {
                        return Err(std::io::ErrorKind::TimedOut.into());
                    }
                }
            }
        }
        socket.linger().await;
        Ok(())
    }

    async fn request(
        &self,
        request: Request<Incoming>,
        target: Option<Bytes>,
        turn: Turn,
        peer: Peer,
    ) -> Result<Response<answer::Stream>, Infallible> {
        if peer.is_refused {
            return Ok(Answer::refused(Refusal::Crowded).into_response(turn, None).await);
        }
        let (mut head, body) = request.into_parts();
        if self.config.forwarded_for {
            append_forwarded(&mut head.headers, peer.address);
        }
        let target = target
            .as_deref()
            .unwrap_or_else(|| head.uri.path_and_query().map_or("/", |it| it.as_str()).as_bytes());
        Ok(relay::handle(self, &Envelope::new(&head.method, target, &head.headers), body, turn).await)
    }
}

/// ClickHouse reads only the first such header, and trusts its last entry.
fn append_forwarded(headers: &mut HeaderMap, address: IpAddr) {
    let address = address.to_string();
    let earlier = headers.get_all("x-forwarded-for").iter().map(HeaderValue::as_bytes);
    let list = earlier.chain([address.as_bytes()]).collect::<Vec<_>>().join(&b", "[..]);
    headers.insert("x-forwarded-for", list.try_into().expect("header values and an address"));
}
