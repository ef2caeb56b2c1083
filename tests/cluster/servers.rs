//! NATS servers on loopback, started from `$NATS_SERVER` or else `nats-server` on the path.

use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

pub(crate) struct Servers {
    pub(crate) dir: tempfile::TempDir,
    pub(crate) ports: Vec<u16>,
    children: Vec<Child>,
}

/// A port that no other test is given, below those that the system hands to outgoing connections.
fn free_port() -> std::io::Result<u16> {
    // Relaxed: only uniqueness matters.
    static GIVEN: AtomicU32 = AtomicU32::new(0);
    let next = || {
        (20_000 + (std::process::id() * 97 + GIVEN.fetch_add(1, Ordering::Relaxed)) % 10_000) as u16
    };
    let free = std::iter::repeat_with(next)
        .take(1000)
        .find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok());
    free.ok_or_else(|| std::io::Error::other("no port is free"))
}

impl Servers {
    /// Starts `count` servers, named by their number, with `extra` in their configuration.
    pub(crate) fn start(count: usize, extra: &str) -> std::io::Result<Self> {
        Self::configure(count, |store| {
            format!("{extra}\njetstream {{ store_dir: {store:?}, sync_interval: always }}")
        })
    }

    /// Starts a server that only passes messages on, so that a test can answer in JetStream's
    /// place.
    pub(crate) fn without_jetstream() -> std::io::Result<Self> {
        Self::configure(1, |_| String::new())
    }

    /// `settings` is given the directory for a server's data.
    fn configure(count: usize, settings: impl Fn(&Path) -> String) -> std::io::Result<Self> {
        let mut ports = (0..2 * count)
            .map(|_| free_port())
            .collect::<std::io::Result<Vec<_>>>()?;
        let peers = ports.split_off(count);
        let routes: Vec<String> = peers
            .iter()
            .map(|port| format!("\"nats://127.0.0.1:{port}\""))
            .collect();
        let mut servers = Self {
            dir: tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?,
            ports,
            children: Vec::new(),
        };
        for (node, peer) in peers.iter().enumerate() {
            let store = servers.dir.path().join(node.to_string());
            let mut config = format!(
                "server_name: \"{node}\"\nlisten: 127.0.0.1:{}\n",
                servers.ports[node]
            );
            config += &format!("{}\n", settings(&store));
            if count > 1 {
                config += &format!(
                    "cluster {{ name: test, listen: 127.0.0.1:{peer}, routes: [{}] }}\n",
                    routes.join(", ")
                );
            }
            std::fs::write(store.with_extension("conf"), config)?;
            let child = servers.spawn(node)?;
            servers.children.push(child);
        }
        Ok(servers)
    }

    fn spawn(&self, node: usize) -> std::io::Result<Child> {
        let mut command =
            Command::new(std::env::var_os("NATS_SERVER").unwrap_or_else(|| "nats-server".into()));
        let config = self.dir.path().join(format!("{node}.conf"));
        let mut child = command
            .arg("--config")
            .arg(config)
            .stderr(Stdio::null())
            .spawn()?;
        while TcpStream::connect(("127.0.0.1", self.ports[node])).is_err() {
            if let Some(status) = child.try_wait()? {
                return Err(std::io::Error::other(format!(
                    "the server ended with {status}"
                )));
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(child)
    }

    pub(crate) fn addresses(&self) -> String {
        self.ports
            .iter()
            .map(|port| format!("127.0.0.1:{port}"))
            .collect::<Vec<_>>()
            .join(",")
    }

    pub(crate) fn kill(&mut self, node: usize) {
        drop(
            self.children[node]
                .kill()
                .and_then(|()| self.children[node].wait()),
        );
    }

    pub(crate) fn restart(&mut self, node: usize) -> std::io::Result<()> {
        self.kill(node);
        self.spawn(node).map(|child| self.children[node] = child)
    }
}

impl Drop for Servers {
    fn drop(&mut self) {
        for node in 0..self.children.len() {
            self.kill(node);
        }
    }
}
