//! `serve`: the HTTP API and the console. `specs/server.md` follows a request through it.

mod access;
mod app;
mod body;
mod changes;
mod connections;
mod console;
mod error;
mod limits;
mod log;
mod metrics;
mod openapi;
mod options;
mod pool;
mod reads;
mod records;
#[cfg(feature = "nats")]
mod replica;
mod route;
mod routes;
mod schema;
mod service;
mod shapes;
mod socket;
mod status;
mod writes;

use crate::args::{Serve, Usage};
use crate::{output, session};
use access::Access;
use anyhow::{Context, Result};
use app::App;
use ebbdb::Db;
use log::Log;
use service::Service;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::{self, Runtime};

/// How many connections the system may queue, so that a burst of clients is not made to retry.
const BACKLOG: u32 = 4096;

pub(crate) fn run(args: &Serve) -> Result<()> {
    let server = Server::bind(args)?;
    let db = server.open()?;
    server.run(db, |_| {})
}

/// A server that has its address, and does not listen yet.
pub(crate) struct Server<'a> {
    args: &'a Serve,
    access: Access,
    socket: TcpSocket,
    #[cfg(feature = "nats")]
    link: Option<ebbdb::nats::Link>,
}

impl<'a> Server<'a> {
    /// Checks the options and takes the address, before any database is made.
    pub(crate) fn bind(args: &'a Serve) -> Result<Self> {
        let listen = &args.listen;
        let resolved = listen.to_socket_addrs().map_err(|error| {
            Usage::new(format!(
                "cannot listen on {listen:?}: {error}; give such as 127.0.0.1:7878"
            ))
        })?;
        // Where a name has both, clients are likelier to try IPv4.
        let address = resolved.min_by_key(SocketAddr::is_ipv6);
        let address = address.with_context(|| format!("{listen:?} has no address"))?;
        let access = Access::from_environment(address)?;
        Ok(Self {
            args,
            access,
            #[cfg(feature = "nats")]
            link: replica::link(&args.replication)?,
            socket: bind(address).with_context(|| {
                format!("could not listen on {address}, so choose another address with --listen")
            })?,
        })
    }

    /// Opens or creates the database. Unlike a command, a server sheds load, and keeps queries to a
    /// short budget.
    pub(crate) fn open(&self) -> Result<Db> {
        log_warnings();
        let mut builder = session::configured(&self.args.db);
        if let Some(budget) = self.args.query_budget {
            builder = builder.query_budget(budget);
        }
        if let Some(directory) = &self.args.backups {
            std::fs::create_dir_all(directory)
                .with_context(|| format!("could not create {}", directory.display()))?;
        }
        Ok(session::open_with(builder)?)
    }

    fn log(&self, db: &Db) -> Result<Box<dyn Log>> {
        #[cfg(feature = "nats")]
        if let Some(link) = &self.link {
            return Ok(Box::new(replica::start(db, link.clone())?));
        }
        if let Some(log) = db.replica_of() {
            output::warn(format_args!(
                "this database is a replica of {log}, and with no --nats it can only be read"
            ));
        }
        Ok(Box::new(db.clone()))
    }

    /// Serves until SIGTERM or SIGINT. `when_ready` is given the console's URL.
    pub(crate) fn run(self, db: Db, when_ready: impl FnOnce(&str)) -> Result<()> {
        let args = self.args;
        let most_connections = connections::affordable(args.max_connections);
        let runtime = start_runtime()?;
        let app = App {
            log: self.log(&db)?,
            db,
            metrics: metrics::Metrics::new(),
            backups: args.backups.clone(),
            runtime: runtime.handle().clone(),
        };
        let service = Arc::new(Service::start(app, self.access, args.client_timeout)?);

        runtime.block_on(async {
            // Before the address is announced, so that no signal can come too early.
            let (stop, stopped) = tokio::sync::oneshot::channel();
            session::on_interrupt(move || {
                output::note("Finishing the requests that have begun.");
                let _server_may_have_failed = stop.send(());
            });
            let listener = self.socket.listen(BACKLOG)?;
            when_ready(&announce(&listener)?);
            connections::serve(listener, &service, most_connections, stopped).await;
            Ok(())
        })
    }
}

fn bind(address: SocketAddr) -> std::io::Result<TcpSocket> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()?
    } else {
        TcpSocket::new_v6()?
    };
    // So that a restart need not wait for the last run's connections to be forgotten.
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket)
}

/// The runtime only moves bytes, so half the cores are plenty, and the rest are the database's.
fn start_runtime() -> std::io::Result<Runtime> {
    runtime::Builder::new_multi_thread()
        .worker_threads(num_cpus::get().div_ceil(2))
        .thread_name("ebb-http")
        .enable_all()
        .build()
}

/// Prints what the library has to say of trouble in the background, which no request would show.
fn log_warnings() {
    tracing_subscriber::fmt()
        .with_max_level(tracing::Level::WARN)
        .with_writer(std::io::stderr)
        .init();
}

/// Says that the server is ready, and returns the console's URL.
fn announce(listener: &TcpListener) -> Result<String> {
    let mut address = listener.local_addr()?;
    output::json(&serde_json::json!({"listening": address.to_string()}))?;
    if address.ip().is_unspecified() {
        address.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
    }
    let url = format!("http://{address}/");
    output::note(format_args!("The console is at {url}"));
    Ok(url)
}
