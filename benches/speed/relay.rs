//! Queries that are only passed through: directly, through nginx and through the proxy.

use std::process::Command;

use crate::client::Client;
use crate::harness::{ClickHouse, Process, Setup, folder, free_port};
use crate::{cpu_milliseconds, median, milliseconds};

const SMALL: &str = "SELECT+name+FROM+shop.teams+WHERE+id+%3D+1";
const BULK: &str = "SELECT+repeat('x',999)+FROM+numbers(500000)";
const BULK_MEGABYTES: f64 = 500.0;
const CLIENTS: usize = 8;
const REQUESTS_PER_CLIENT: usize = 400;

fn cpu_microseconds_per_request(port: u16, process: u32) -> f64 {
    let before = cpu_milliseconds(process);
    std::thread::scope(|threads| {
        for _ in 0..CLIENTS {
            let mut client = Client::to(port);
            threads.spawn(move || (0..REQUESTS_PER_CLIENT).for_each(|_| client.get(SMALL)));
        }
    });
    (cpu_milliseconds(process) - before) * 1e3 / (CLIENTS * REQUESTS_PER_CLIENT) as f64
}

pub fn run() {
    let server = ClickHouse::start();
    server.load(1000);
    let mut proxy = Setup::on(&server).start();
    let (folder, port) = (folder(), free_port());
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}} http {{ access_log off; \
         keepalive_requests 100000; upstream ch {{ server 127.0.0.1:{}; keepalive 16; }} server {{ listen 127.0.0.1:{port}; \
         location / {{ proxy_pass http://ch; proxy_http_version 1.1; proxy_set_header Connection ''; proxy_max_temp_file_size 0; }} }} }}",
        server.port
    );
    std::fs::write(folder.path().join("nginx.conf"), config).unwrap();
    let mut command = Command::new("nginx");
    command.arg("-p").arg(folder.path()).args(["-c", "nginx.conf"]);
    let nginx = Process::start(command, folder.path(), &[port]);
    let ways = [
        ("direct", server.port, None),
        ("nginx", port, Some(nginx.id())),
        ("preagg", proxy.port, Some(proxy.process().id())),
    ];

    // In turns, so that a slow moment of the machine falls on all three alike.
    let mut clients = ways.map(|(_, port, _)| Client::to(port));
    let latencies: Vec<_> =
        (0..2000).map(|_| clients.each_mut().map(|client| milliseconds(|| client.get(SMALL)))).collect();
    let bulk: Vec<_> =
        (0..5).map(|_| clients.each_mut().map(|client| milliseconds(|| client.get(BULK)))).collect();
    let cpu: Vec<_> = (0..3)
        .map(|_| ways.map(|(_, port, process)| process.map(|id| cpu_microseconds_per_request(port, id))))
        .collect();

    println!(
        "\n### Passing through\n\n| Way | CPU per request | Median latency | Added | Bulk result |\n|---|--:|--:|--:|--:|"
    );
    let direct = median(latencies.iter().map(|it| it[0]));
    for (index, (name, _, process)) in ways.into_iter().enumerate() {
        let cpu = process
            .map_or(String::new(), |_| format!("{:.0} µs", median(cpu.iter().filter_map(|it| it[index]))));
        let (latency, bulk) =
            (median(latencies.iter().map(|it| it[index])), median(bulk.iter().map(|it| it[index])));
        println!(
            "| {name} | {cpu} | {latency:.2} ms | {:.2} ms | {:.0} MB/s |",
            latency - direct,
            BULK_MEGABYTES * 1e3 / bulk
        );
    }
}
