//! A TCP relay on loopback that plays a load balancer, and records what clients send through it.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::spawn;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

#[derive(Clone, Copy)]
pub enum Habit {
    Transparent,
    /// Has each HTTP request come on a new connection, and so go to the next server.
    Alternating,
    /// Cuts the connection of an INSERT once its server has been silent for this long.
    IdleTimeout(Duration),
    /// Answers with this status to an INSERT that takes longer than this, and passes on no progress.
    TimeLimit(Duration, u16),
    /// Holds each poll back for this long.
    SlowPolls(Duration),
}

pub struct Relay {
    pub port: u16,
    sent: Arc<Mutex<Vec<String>>>,
    stopped: Arc<AtomicBool>,
}

impl Relay {
    /// Connections go to `servers` in turn.
    pub fn start(servers: &[u16], habit: Habit) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self {
            port: listener.local_addr().unwrap().port(),
            sent: Arc::default(),
            stopped: Arc::default(),
        };
        let (servers, sent, stopped) = (servers.to_vec(), relay.sent.clone(), relay.stopped.clone());
        spawn(move || {
            let clients = listener.incoming().flatten().take_while(|_| !stopped.load(SeqCst));
            for (client, port) in clients.zip(servers.into_iter().cycle()) {
                if let Ok(server) = TcpStream::connect(("127.0.0.1", port)) {
                    connect(client, server, habit, sent.clone());
                }
            }
        });
        relay
    }

    /// The configuration that has a proxy reach ClickHouse through this relay.
    pub fn as_clickhouse(&self) -> String {
        format!("clickhouse.url = 'http://127.0.0.1:{}'", self.port)
    }

    /// The number of writes by clients that hold `text`.
    pub fn count(&self, text: &str) -> usize {
        self.sent.lock().iter().filter(|sent| sent.contains(text)).count()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.stopped.store(true, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn connect(client: TcpStream, server: TcpStream, habit: Habit, sent: Arc<Mutex<Vec<String>>>) {
    let _ = (client.set_nodelay(true), server.set_nodelay(true));
    let insert_began = Arc::new(Mutex::new(None));
    let (mut from, mut to, began) =
        (client.try_clone().unwrap(), server.try_clone().unwrap(), insert_began.clone());
    spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let text = String::from_utf8_lossy(&buffer[..length]).into_owned();
            *began.lock() = text.contains("INSERT INTO").then(Instant::now);
            if let Habit::SlowPolls(delay) = habit
                && text.contains("first_inserts")
            {
                std::thread::sleep(delay);
            }
            sent.lock().push(text);
            let _ = to.write_all(&buffer[..length]);
        }
        let _ = to.shutdown(Shutdown::Both);
    });
    spawn(move || {
        let _ = answer(&client, &server, habit, &insert_began);
        let _ = (client.shutdown(Shutdown::Both), server.shutdown(Shutdown::Both));
    });
}

fn answer(
    mut client: &TcpStream,
    mut server: &TcpStream,
    habit: Habit,
    insert_began: &Mutex<Option<Instant>>,
) -> std::io::Result<()> {
    server.set_read_timeout(Some(Duration::from_millis(50)))?;
    let (mut buffer, mut held, mut heard_at) = (vec![0; 1 << 16], Vec::new(), Instant::now());
    loop {
        match server.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(length) => {
                held.extend(&buffer[..length]);
                heard_at = Instant::now();
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        let find = |text: &str| memchr::memmem::find(&held, text.as_bytes());
        if find("X-ClickHouse-Summary").is_some() {
            *insert_began.lock() = None;
        }
        let began = *insert_began.lock();
        match (habit, began) {
            (Habit::IdleTimeout(limit), Some(began)) if began.max(heard_at).elapsed() > limit => {
                return Ok(());
            }
            (Habit::TimeLimit(limit, status), Some(began)) if began.elapsed() > limit => {
                return client.write_all(
                    format!("HTTP/1.1 {status} Gateway\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
                        .as_bytes(),
                );
            }
            (Habit::TimeLimit(..), Some(_)) => continue,
            (Habit::Alternating, _) => {
                let kept = "Connection: Keep-Alive";
                if let Some(at) = find(kept) {
                    held.splice(at..at + kept.len(), *b"Connection: close");
                }
            }
            _ => {}
        }
        client.write_all(&std::mem::take(&mut held))?;
    }
}
