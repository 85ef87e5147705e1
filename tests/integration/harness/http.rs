//! A blocking HTTP client that hides nothing: no retry, no decompression, one connection a request.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, Method};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::runtime::Runtime;

/// For tests that use an async client.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
    RUNTIME.block_on(future)
}

/// A request, free of the server that it goes to.
#[derive(Clone, Debug)]
pub struct Call {
    method: Method,
    path: String,
    params: Vec<(String, String)>,
    headers: HeaderMap,
    body: Bytes,
}

impl Call {
    pub fn new(method: Method, path: &str) -> Self {
        Self { method, path: path.into(), params: Vec::new(), headers: HeaderMap::new(), body: Bytes::new() }
    }

    pub fn get(path: &str) -> Self {
        Self::new(Method::GET, path)
    }

    pub fn post(path: &str, body: impl AsRef<[u8]>) -> Self {
        Self::new(Method::POST, path).body(body)
    }

    pub fn json(path: &str, body: &serde_json::Value) -> Self {
        Self::post(path, body.to_string()).header("content-type", "application/json")
    }

    /// A query in the database `shop`, whose answer has names and types.
    pub fn sql(sql: impl AsRef<[u8]>) -> Self {
        Self::post("/", sql).param("database", "shop").param("default_format", "TSVWithNamesAndTypes")
    }

    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        Self { body: Bytes::copy_from_slice(body.as_ref()), ..self }
    }

    /// Sets a URL parameter, in place of any of that name.
    pub fn param(self, name: &str, value: impl ToString) -> Self {
        let mut call = self.without(name);
        call.params.push((name.into(), value.to_string()));
        call
    }

    pub fn without(mut self, param: &str) -> Self {
        self.params.retain(|(name, _)| name != param);
        self
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.insert(HeaderName::try_from(name).unwrap(), value.parse().unwrap());
        self
    }

    /// As one of the users in `users.xml`.
    pub fn user(self, name: &str) -> Self {
        self.header("x-clickhouse-user", name).header("x-clickhouse-key", name)
    }

    #[track_caller]
    pub fn send(&self, port: u16) -> Reply {
        match self.try_send(port) {
            Ok(reply) => reply,
            Err(error) => panic!("no answer from port {port}: {error}"),
        }
    }

    pub fn try_send(&self, port: u16) -> Result<Reply, Box<dyn std::error::Error>> {
        block_on(async { tokio::time::timeout(Duration::from_secs(120), self.exchange(port)).await? })
    }

    async fn exchange(&self, port: u16) -> Result<Reply, Box<dyn std::error::Error>> {
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(&self.params).finish();
        let target = if query.is_empty() { self.path.clone() } else { format!("{}?{query}", self.path) };
        let mut request =
            http::Request::builder().method(&self.method).uri(target).body(Full::new(self.body.clone()))?;
        *request.headers_mut() = self.headers.clone();
        request.headers_mut().entry("host").or_insert(format!("127.0.0.1:{port}").parse()?);
        if self.method == Method::POST {
            request.headers_mut().entry("content-length").or_insert(self.body.len().into());
        }

        let stream = TokioIo::new(TcpStream::connect(("127.0.0.1", port)).await?);
        let (mut sender, connection) =
            hyper::client::conn::http1::Builder::new().max_headers(10_000).handshake(stream).await?;
        tokio::spawn(connection);
        let (head, mut body) = sender.send_request(request).await?.into_parts();
        let mut reply =
            Reply { status: head.status.into(), headers: head.headers, body: Vec::new(), complete: true };
        while let Some(frame) = body.frame().await {
            let Ok(frame) = frame else { return Ok(Reply { complete: false, ..reply }) };
            reply.body.extend_from_slice(&frame.into_data().unwrap_or_default());
        }
        Ok(reply)
    }
}

impl From<&str> for Call {
    fn from(sql: &str) -> Self {
        Self::sql(sql)
    }
}

impl From<String> for Call {
    fn from(sql: String) -> Self {
        Self::sql(sql)
    }
}

impl From<&String> for Call {
    fn from(sql: &String) -> Self {
        Self::sql(sql)
    }
}

impl From<&Call> for Call {
    fn from(call: &Call) -> Self {
        call.clone()
    }
}

#[derive(Clone, Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    /// False when the connection broke inside the body.
    pub complete: bool,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    /// `X-Preagg`, or nothing.
    pub fn outcome(&self) -> &str {
        self.header("x-preagg").unwrap_or_default()
    }

    /// `X-Preagg-Reason`, or nothing.
    pub fn reason(&self) -> &str {
        self.header("x-preagg-reason").unwrap_or_default()
    }

    pub fn exception_code(&self) -> Option<u32> {
        self.header("x-clickhouse-exception-code").map(|code| code.parse().unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("{error}: {}", self.text()))
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert!(self.status == 200 && self.complete, "status {}: {:.500}", self.status, self.text());
        self
    }

    #[track_caller]
    pub fn expect(self, outcome: &str) -> Self {
        self.expect_any(&[outcome])
    }

    #[track_caller]
    pub fn expect_any(self, outcomes: &[&str]) -> Self {
        let (outcome, reason) = (self.outcome(), self.reason());
        assert!(
            outcomes.contains(&outcome),
            "outcome {outcome:?} ({reason}), wanted {}",
            outcomes.join(" or ")
        );
        self
    }

    #[track_caller]
    pub fn because(self, reason: &str) -> Self {
        assert_eq!(self.reason(), reason, "the reason for {:?}", self.outcome());
        self
    }
}
