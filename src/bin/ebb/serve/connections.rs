//! Accepting connections up to their limit, and ending them in order.

use super::limits::{HEADER_BYTES, REFUSALS};
use super::service::Service;
use super::socket::Socket;
use crate::{output, session};
use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};

/// The file descriptors that clients may never take from the database.
const DATABASE_FILES: u64 = 512;
/// How long a client that is being refused has to say what it wanted.
const REFUSAL_PATIENCE: Duration = Duration::from_secs(1);
/// How long to wait after the system has failed to accept a connection.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// How many connections there are files for, up to `wanted`. It raises their limit if it may.
pub(super) fn affordable(wanted: u32) -> u32 {
    let spare = DATABASE_FILES + REFUSALS as u64;
    let files = session::allow_open_files(u64::from(wanted) + spare);
    let most = files.saturating_sub(spare).max(files / 8);
    if most >= u64::from(wanted) {
        return wanted;
    }
    output::warn(format_args!(
        "this process may open only {files} files, so it takes {most} connections; raise \
         `ulimit -n`"
    ));
    most as u32
}

/// One way to treat connections, and the places for those that are treated so.
struct Door {
    places: Arc<Semaphore>,
    router: Router,
    http: http1::Builder,
    patience: Duration,
}

impl Door {
    fn new(places: usize, router: Router, patience: Duration) -> Self {
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(patience)
            .max_header_size(HEADER_BYTES)
            // A request that has arrived whole is carried out, whether its client stays or not.
            .half_close(true);
        Self {
            places: Arc::new(Semaphore::new(places)),
            router,
            http,
            patience,
        }
    }

    /// Serves `stream` until it ends or `stopping` changes. With no place for it, it is given back.
    fn admit(
        &self,
        stream: TcpStream,
        service: &Arc<Service>,
        stopping: &watch::Sender<()>,
    ) -> Result<(), TcpStream> {
        let Ok(place) = Arc::clone(&self.places).try_acquire_owned() else {
            return Err(stream);
        };
        let http = self.http.clone();
        let handler = TowerToHyperService::new(self.router.clone());
        let mut socket = Socket::new(stream, self.patience);
        let mut stopping = stopping.subscribe();
        let app = Arc::clone(&service.app);
        tokio::spawn(async move {
            app.metrics.connections.add(1);
            {
                let mut connection =
                    pin!(http.serve_connection(TokioIo::new(&mut socket), handler));
                tokio::select! {
                    biased;
                    _ = connection.as_mut() => {}
                    _ = stopping.changed() => {
                        connection.as_mut().graceful_shutdown();
                        let _only_its_client_cares = connection.await;
                    }
                }
            }
            socket.close().await;
            drop(place);
            app.metrics.connections.subtract(1);
        });
        Ok(())
    }
}

/// Serves until `stop` is ready, and then until every request that has begun is answered.
pub(super) async fn serve(
    listener: TcpListener,
    service: &Arc<Service>,
    most: u32,
    stop: impl Future,
) {
    let welcome = Door::new(most as usize, service.router(), service.client_timeout);
    let mut refusal = Door::new(REFUSALS, service.refusing_router(), REFUSAL_PATIENCE);
    refusal.http.keep_alive(false);

    // Each connection holds a receiver, so the channel also tells when all have ended.
    let stopping = watch::Sender::new(());
    let mut stop = pin!(stop);
    loop {
        let accepted = tokio::select! {
            _ = &mut stop => break,
            accepted = listener.accept() => accepted,
        };
        match accepted {
            Ok((stream, _)) => {
                let _dropped_if_both_are_full = welcome
                    .admit(stream, service, &stopping)
                    .or_else(|stream| refusal.admit(stream, service, &stopping));
            }
            Err(error) => {
                output::note_once(format!("warning: could not accept a connection: {error}"));
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
    drop(listener);
    stopping.send_replace(());
    stopping.closed().await;
}
