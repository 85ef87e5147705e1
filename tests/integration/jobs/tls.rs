//! Postgres and Redis over TLS.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::Path;
use std::process::Command;

use super::*;

/// Writes `server.crt` and `server.key`, as Postgres names them, for the owner of `folder`. Gives the certificate.
fn certify(folder: &Path) -> Vec<u8> {
    let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1 -subj /CN=test \
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE \
        -out server.crt -keyout server.key";
    Output::of(Command::new("openssl").args(arguments.split_whitespace()).current_dir(folder)).ok();
    chown(folder.join("server.key"), Some(folder.metadata().unwrap().uid()), None).unwrap();
    fs::read(folder.join("server.crt")).unwrap()
}

#[test]
fn postgres_is_verified_against_a_file_beside_the_configuration() {
    let mut postgres = Postgres::start();
    let certificate = certify(postgres.run("SHOW data_directory").as_ref());
    postgres.run("ALTER SYSTEM SET ssl = on");
    postgres.restart();
    let store = format!("jobs.store = '{}?sslmode=verify-full&sslrootcert=ca.pem'", postgres.url());
    let trusting = |ca| Setup::new().config(&store).file("ca.pem", ca).start();

    let proxy = trusting(certificate);
    proxy.same(daily()).expect("fill");
    assert_ne!(postgres.run("SELECT count(*) FROM pg_stat_ssl WHERE ssl AND pid != pg_backend_pid()"), "0");

    let misled = trusting(certify(folder().path()));
    misled.same(daily()).because("store-down");
    assert!(misled.cli(&["jobs"]).exits(1).stderr.contains("certificate"));
}

#[test]
fn redis_carries_wake_ups_over_tls() {
    let (files, plain, secure) = (folder(), free_port(), free_port());
    let certificate = certify(files.path());
    let arguments = format!(
        "--bind 127.0.0.1 --port {plain} --tls-port {secure} --tls-cert-file server.crt --tls-key-file server.key \
         --tls-auth-clients no"
    );
    let mut server = Command::new("redis-server");
    server.args(arguments.split_whitespace());
    let _server = Process::start(server, files.path(), &[plain, secure]);
    let redis = format!("jobs = {{ redis = 'rediss://127.0.0.1:{secure}', redis_ca = 'ca.pem' }}");
    let trusting = |ca| Setup::new().config(&redis).file("ca.pem", ca).start();

    trusting(certificate).same(daily()).expect("fill");
    let mut commands = Command::new("redis-cli");
    commands.args(["-p", &plain.to_string(), "INFO", "commandstats"]);
    let seen = Output::of(&mut commands).ok().stdout;
    assert!(seen.contains("cmdstat_subscribe") && seen.contains("cmdstat_publish"), "{seen}");

    let misled = trusting(certify(folder().path()));
    misled.same(daily()).expect("fill");
    wait_for("the refusal", || misled.log().contains("certificate"));
}
