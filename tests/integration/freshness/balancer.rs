//! One address in front of ClickHouse, at which a test steers, delays or edits each statement.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use crate::harness::Setup;

/// Sends all of a proxy's requests through `choose`, which gets the body and gives the port of a server.
pub fn through(setup: Setup, choose: impl Fn(&mut String) -> u16 + Send + Sync + 'static) -> Setup {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, choose) = (listener.local_addr().unwrap(), Arc::new(choose));
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let choose = choose.clone();
            thread::spawn(move || relay(client, &*choose));
        }
    });
    setup.config(format!("clickhouse.url = 'http://{address}'"))
}

pub fn is_poll(sql: &str) -> bool {
    sql.contains("AS first_inserts")
}

pub fn is_scan(sql: &str) -> bool {
    sql.contains("preagg_bucket")
}

pub fn is_fill(sql: &str) -> bool {
    sql.starts_with("INSERT INTO")
}

/// Relays one request, and has the server close the connection after it.
fn relay(mut client: TcpStream, choose: &dyn Fn(&mut String) -> u16) -> io::Result<u64> {
    let (mut reader, mut head, mut length) = (BufReader::new(&client), String::new(), 0);
    for line in reader.by_ref().lines() {
        let line = line?;
        match line.to_lowercase().split_once(": ") {
            _ if line.is_empty() => break,
            Some(("content-length", value)) => length = value.parse().unwrap(),
            Some(("connection", _)) => {}
            _ => head += &format!("{line}\r\n"),
        }
    }
    let mut body = String::new();
    reader.take(length).read_to_string(&mut body)?;
    let mut server = TcpStream::connect(("127.0.0.1", choose(&mut body)))?;
    server.write_all(
        format!("{head}Connection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes(),
    )?;
    io::copy(&mut server, &mut client)
}
