//! One ClickHouse server: whether it is up, and the idle connections to it.

use std::collections::VecDeque;
use std::fmt::Display;
use std::io;
use std::pin::Pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tracing::{info, warn};

use crate::config::Url;
use crate::tls::Stream;

/// Each idle connection holds a thread of the server's.
const MAX_IDLE: usize = 128;
const MAX_IDLE_TIME: Duration = Duration::from_secs(30);

/// A query may be silent for hours, so only the kernel can tell that its server is gone.
const PROBES: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(5));

pub struct Connection {
    pub stream: Box<dyn Stream>,
    pub input: BytesMut,
}

impl Connection {
    /// An idle connection has something to read only if the server has closed it.
    fn is_open(&mut self) -> bool {
        let mut cx = Context::from_waker(Waker::noop());
        Pin::new(&mut self.stream).poll_read(&mut cx, &mut ReadBuf::new(&mut [0])).is_pending()
    }
}

pub struct Server {
    pub url: Url,
    tls: Option<TlsConnector>,
    is_up: AtomicBool,
    /// Whether the last attempt to connect succeeded. A server that is slow to answer still accepts.
    accepts: AtomicBool,
    /// With the time until which each may be used. The last is the warmest.
    idle: Mutex<VecDeque<(Connection, Instant)>>,
}

impl Server {
    pub fn new(url: Url, tls: Option<TlsConnector>) -> Self {
        Self { url, tls, is_up: true.into(), accepts: true.into(), idle: Mutex::default() }
    }

    pub fn is_up(&self) -> bool {
        self.is_up.load(Relaxed)
    }

    pub fn accepts(&self) -> bool {
        self.accepts.load(Relaxed)
    }

    pub fn mark_up(&self) {
        if !self.is_up.swap(true, Relaxed) {
            info!(url = %self.url, "ClickHouse is up");
        }
    }

    pub fn mark_down(&self, cause: &dyn Display) {
        self.idle.lock().clear();
        if self.is_up.swap(false, Relaxed) {
            warn!(url = %self.url, %cause, "ClickHouse is down");
        }
    }

    pub fn reuse(&self) -> Option<Connection> {
        loop {
            let (mut connection, until) = self.idle.lock().pop_back()?;
            if Instant::now() < until && connection.is_open() {
                return Some(connection);
            }
        }
    }

    pub fn keep(&self, connection: Connection, keep_alive: Duration) {
        // A request that meets the server's close cannot be retried, so stay well clear of it.
        let until = Instant::now() + (keep_alive / 2).min(MAX_IDLE_TIME);
        let mut idle = self.idle.lock();
        if idle.len() == MAX_IDLE {
            idle.pop_front();
        }
        if !keep_alive.is_zero() {
            idle.push_back((connection, until));
        }
    }

    pub fn close_expired(&self) {
        let now = Instant::now();
        self.idle.lock().retain(|(_, until)| now < *until);
    }

    pub async fn connect(&self, timeout: Duration) -> io::Result<Connection> {
        let open = async {
            let socket = TcpStream::connect((self.url.host.as_str(), self.url.port)).await?;
            socket.set_nodelay(true)?;
            SockRef::from(&socket).set_tcp_keepalive(&PROBES)?;
            let stream: Box<dyn Stream> = match &self.tls {
                None => Box::new(socket),
                Some(tls) => {
                    let name = ServerName::try_from(self.url.host.clone()).map_err(io::Error::other)?;
                    Box::new(tls.connect(name, socket).await?)
                }
            };
            Ok(Connection { stream, input: BytesMut::new() })
        };
        let late = |_| io::Error::new(io::ErrorKind::TimedOut, format!("no connection within {timeout:?}"));
        let connection = tokio::time::timeout(timeout, open).await.map_err(late).flatten();
        self.accepts.store(connection.is_ok(), Relaxed);
        connection
    }
}
