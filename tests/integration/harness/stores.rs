//! Private Postgres and Redis servers.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::{Process, folder, free_port, wait_for};

/// Postgres refuses to run as root.
const NOBODY: u32 = 65_534;

pub struct Redis {
    pub port: u16,
    pub process: Process,
    _folder: TempDir,
}

impl Redis {
    pub fn start() -> Self {
        let (folder, port) = (folder(), free_port());
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()]);
        Self { port, process: Process::start(command, folder.path(), &[port]), _folder: folder }
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }
}

pub struct Postgres {
    pub port: u16,
    process: Process,
    folder: TempDir,
}

impl Postgres {
    pub fn start() -> Self {
        let (folder, port) = (folder(), free_port());
        if is_root(folder.path()) {
            chown(folder.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let init =
            tool("initdb", folder.path()).args(["-D", "db", "-U", "postgres", "-A", "trust", "-N"]).output();
        let init = init.expect("Postgres, which `tests/run` installs");
        assert!(init.status.success(), "{}", String::from_utf8_lossy(&init.stderr));
        let mut command = tool("postgres", folder.path());
        command.args(["-D", "db", "-F", "-h", "127.0.0.1", "-k", "", "-p", &port.to_string()]);
        let postgres = Self { port, process: Process::start(command, folder.path(), &[port]), folder };
        postgres.wait_until_ready();
        postgres
    }

    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port)
    }

    /// Runs a statement that must succeed, and gives its rows with `|` between columns.
    pub fn run(&self, sql: &str) -> String {
        let output = tool("psql", self.folder.path()).args(["-XAtc", sql, &self.url()]).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).trim().into()
    }

    /// Stops at once, as in a crash. Unlike a kill, this takes the server's children along.
    pub fn stop(&mut self) {
        if self.process.is_running() {
            self.process.signal("QUIT");
            self.process.wait();
        }
    }

    pub fn restart(&mut self) {
        self.stop();
        self.process.restart();
        self.wait_until_ready();
    }

    fn wait_until_ready(&self) {
        let mut ready = tool("pg_isready", self.folder.path());
        ready.args(["-q", "-d", &self.url()]);
        wait_for("Postgres", || ready.status().unwrap().success());
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}

fn is_root(new_folder: &Path) -> bool {
    matches!(new_folder.metadata().unwrap().uid(), 0 | NOBODY)
}

/// Debian keeps the server's programs off the PATH.
fn tool(name: &str, folder: &Path) -> Command {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let found =
        versions.map(|version| version.path().join("bin")).filter(|bin| bin.join("initdb").exists()).max();
    let mut command = Command::new(found.map_or(PathBuf::from(name), |bin| bin.join(name)));
    command.current_dir(folder).env("LC_ALL", "C");
    if is_root(folder) {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}
