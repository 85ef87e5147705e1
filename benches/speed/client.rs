//! A client that costs little and keeps its connection, as drivers do.

use std::io::{Read, Write};
use std::net::TcpStream;

pub struct Client(TcpStream, Vec<u8>);

impl Client {
    pub fn to(port: u16) -> Self {
        Self(TcpStream::connect(("127.0.0.1", port)).unwrap(), vec![0; 1 << 18])
    }

    /// Reads up to the last chunk of the answer, and keeps the connection.
    pub fn get(&mut self, query: &str) {
        self.0
            .write_all(format!("GET /?query={query} HTTP/1.1\r\nHost: localhost\r\n\r\n").as_bytes())
            .unwrap();
        let mut tail = Vec::new();
        while !tail.ends_with(b"\r\n0\r\n\r\n") {
            let count = self.0.read(&mut self.1).unwrap();
            assert!(
                count > 0 && (!tail.is_empty() || self.1.starts_with(b"HTTP/1.1 200")),
                "the request failed"
            );
            tail.drain(..tail.len().saturating_sub(8));
            tail.extend(&self.1[count.saturating_sub(8)..count]);
        }
    }
}
