//! TLS on both sides, with one proxy in front of another.

use std::process::Command;

use super::*;

/// A certificate for 127.0.0.1 that is its own authority, and its key.
fn certificate() -> [Vec<u8>; 2] {
    let folder = folder();
    let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1 -subj /CN=test \
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE -out cert -keyout key";
    Output::of(Command::new("openssl").args(arguments.split_whitespace()).current_dir(&folder)).ok();
    ["cert", "key"].map(|name| std::fs::read(folder.path().join(name)).unwrap())
}

fn serving(cert: &[u8], key: &[u8]) -> Setup {
    let setup = Setup::new().rules("").file("cert.pem", cert).file("key.pem", key);
    setup.config("listener.tls = { cert = 'cert.pem', key = 'key.pem' }")
}

#[test]
fn both_sides_speak_tls() {
    let [cert, key] = certificate();
    let inner = serving(&cert, &key).start();
    let url = format!("https://127.0.0.1:{}", inner.port);
    let mut curl = Command::new("curl");
    curl.args(["-sS", "--noproxy", "*", "-d", "SELECT 1", &url, "--cacert"]).arg(inner.path("cert.pem"));
    assert_eq!(Output::of(&mut curl).ok().stdout, "1\n");
    assert!(Call::get("/ping").try_send(inner.port).is_err());

    let trusting = |ca: &[u8]| {
        Setup::new().file("ca.pem", ca).config(format!("clickhouse = {{ url = '{url}', ca = 'ca.pem' }}"))
    };
    let outer = trusting(&cert).start();
    outer.same_order("SELECT number FROM numbers(1000000)").ok();
    outer
        .same(Call::sql(format!("SELECT length('{}')", "x".repeat(3 << 20))).param("max_query_size", 4 << 20))
        .ok();
    assert!(
        !outer.same("SELECT throwIf(number = 3000000) FROM numbers(4000000) FORMAT Null").text().is_empty()
    );
    outer.same(daily()).expect("fill");

    let refused = trusting(&certificate()[0]).start().query("SELECT 1");
    assert!(refused.status == 503 && refused.text().contains("certificate"), "{}", refused.text());
}

#[test]
fn a_bad_file_is_named_at_the_start() {
    let ([cert, key], [_, other_key]) = (certificate(), certificate());
    for (setup, message) in [
        (serving(&key, &key), "cert.pem holds no certificate"),
        (serving(&cert, &cert), "key.pem holds no private key"),
        (serving(&cert, &other_key), "cannot serve the certificate in"),
        (Setup::new().config("clickhouse = { url = 'https://127.0.0.1:1', ca = 'ca.pem' }"), "cannot read"),
    ] {
        let output = setup.write().cli(&["serve"]);
        assert!(output.code != Some(0) && output.stderr.contains(message), "{output:?}");
    }
}
