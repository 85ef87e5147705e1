//! Child processes that listen on a port.

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

use super::{wait_for, wait_for_some};

/// A port that stays free until it is used, and across a restart: the kernel hands out none of this range.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| fastrand::u32(..12_000).into());
    std::iter::repeat_with(|| 20_000 + (NEXT.fetch_add(1, Ordering::Relaxed) % 12_000) as u16)
        .take(12_000)
        .find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok())
        .expect("a free port")
}

pub struct Process {
    command: Command,
    child: Child,
    ports: Vec<u16>,
    log: PathBuf,
}

impl Process {
    /// Runs `command` in `folder`, with its output in the file `log` there, and waits until it listens.
    pub fn start(mut command: Command, folder: &Path, ports: &[u16]) -> Self {
        let log = folder.join("log");
        let file = File::options().create(true).append(true).open(&log).unwrap();
        command.current_dir(folder).stdin(Stdio::piped()).stdout(file.try_clone().unwrap()).stderr(file);
        let mut process = Self { child: spawn(&mut command), command, ports: ports.into(), log };
        process.wait_until_listening();
        process
    }

    /// Kills it if it runs, and starts it on the same ports and files.
    pub fn restart(&mut self) {
        self.kill();
        self.child = spawn(&mut self.command);
        self.wait_until_listening();
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Sends a signal by its name, such as `HUP`, `TERM`, `STOP` or `CONT`, unless the process has ended.
    pub fn signal(&self, name: &str) {
        let _ = Command::new("sh").arg("-c").arg(format!("kill -s {name} {}", self.id())).status();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_for_some("the process to end", || self.child.try_wait().unwrap())
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into()
    }

    fn wait_until_listening(&mut self) {
        wait_for(&format!("{:?} to listen", self.command.get_program()), || {
            assert!(self.is_running(), "{:?} ended:\n{}", self.command.get_program(), self.log());
            self.ports.iter().all(|&port| TcpStream::connect(("127.0.0.1", port)).is_ok())
        });
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

fn spawn(command: &mut Command) -> Child {
    let spawned = command.spawn();
    spawned.unwrap_or_else(|error| {
        panic!("cannot run {:?}: {error}; `tests/run` installs it", command.get_program())
    })
}
