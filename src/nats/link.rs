//! Where the stream is, and how to be let in.

use crate::model::{Error, Result};
use async_nats::{ConnectOptions, ServerAddr};
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

const STREAM_NAME_BYTES: usize = 32;
const MAX_COPIES: usize = 5;
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(100);
const LONGEST_TIMEOUT: Duration = Duration::from_hours(1);
/// The most that one server is waited for, before the next is tried.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(5);

/// The PEM files that prove to a server who this client is.
#[derive(Clone)]
struct ClientIdentity {
    certificate: PathBuf,
    key: PathBuf,
}

#[derive(Clone)]
enum Secret {
    Token(String),
    Password { user: String, password: String },
    File(PathBuf),
}

/// How to reach a stream. Its `Debug` form leaves out addresses and credentials.
#[derive(Clone)]
#[must_use]
pub struct Link {
    servers: String,
    pub(super) stream: String,
    pub(super) copies: usize,
    pub(super) timeout: Duration,
    pub(super) adopt: bool,
    secret: Option<Secret>,
    roots: Option<PathBuf>,
    identity: Option<ClientIdentity>,
}

impl Link {
    /// The stream named `stream` at `servers`, a comma-separated list of addresses.
    ///
    /// An address is `host:port`, `nats://host:port`, or to insist on TLS, `tls://host:port`. The
    /// stream is created if there is none, on the subject `ebbdb.<stream>`.
    pub fn new(servers: impl Into<String>, stream: impl Into<String>) -> Self {
        Self {
            servers: servers.into(),
            stream: stream.into(),
            copies: 1,
            timeout: Duration::from_secs(15),
            adopt: false,
            secret: None,
            roots: None,
            identity: None,
        }
    }

    /// How many servers keep the stream, if it has to be created: 1 by default, and 3 to outlast
    /// the loss of one.
    pub fn copies(self, copies: usize) -> Self {
        Self { copies, ..self }
    }

    /// How long connecting, publishing and waiting may each take. The default of 15 seconds
    /// outlasts an election.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Lets a database that already holds data become a replica. Every replica must start from a
    /// copy of it.
    pub fn adopt(self, adopt: bool) -> Self {
        Self { adopt, ..self }
    }

    /// Signs in with a token.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self {
            secret: Some(Secret::Token(token.into())),
            ..self
        }
    }

    /// Signs in with a user name and a password.
    pub fn password(self, user: impl Into<String>, password: impl Into<String>) -> Self {
        Self {
            secret: Some(Secret::Password {
                user: user.into(),
                password: password.into(),
            }),
            ..self
        }
    }

    /// Signs in with a NATS `.creds` file.
    pub fn credentials_file(self, path: impl Into<PathBuf>) -> Self {
        Self {
            secret: Some(Secret::File(path.into())),
            ..self
        }
    }

    /// Insists on TLS, and trusts the certificates in this PEM file.
    pub fn root_certificates(self, path: impl Into<PathBuf>) -> Self {
        Self {
            roots: Some(path.into()),
            ..self
        }
    }

    /// Insists on TLS, and presents this certificate. Both files are PEM.
    pub fn client_certificate(
        self,
        certificate: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
    ) -> Self {
        let identity = ClientIdentity {
            certificate: certificate.into(),
            key: key.into(),
        };
        Self {
            identity: Some(identity),
            ..self
        }
    }

    pub(super) fn subject(&self) -> String {
        format!("ebbdb.{}", self.stream)
    }

    /// Makes the paths of the TLS files absolute, since they are read again at each reconnection.
    pub(super) fn anchored(mut self) -> Result<Self> {
        let of_identity = self
            .identity
            .iter_mut()
            .flat_map(|identity| [&mut identity.certificate, &mut identity.key]);
        for path in self.roots.iter_mut().chain(of_identity) {
            *path = std::path::absolute(&*path).map_err(|cause| Error::io("find", path, cause))?;
        }
        Ok(self)
    }

    /// The servers' addresses, if every setting is sound. No error repeats an address, which may
    /// hold a secret.
    pub(super) fn check(&self) -> Result<Vec<ServerAddr>> {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_';
        if !(1..=STREAM_NAME_BYTES).contains(&self.stream.len())
            || !self.stream.bytes().all(is_allowed)
        {
            return Err(Error::invalid(
                "stream name",
                "use 1 to 32 ASCII letters, digits and underscores",
            ));
        }
        if !(1..=MAX_COPIES).contains(&self.copies) {
            return Err(Error::invalid("number of copies", "use 1 to 5"));
        }
        if !(SHORTEST_TIMEOUT..=LONGEST_TIMEOUT).contains(&self.timeout) {
            return Err(Error::invalid(
                "time-out",
                "use from 100 milliseconds to an hour",
            ));
        }
        self.servers.split(',').map(parse_address).collect()
    }

    pub(super) async fn options(&self) -> Result<ConnectOptions> {
        let options = ConnectOptions::new()
            .name("ebbdb")
            .connection_timeout(self.timeout.min(CONNECTION_TIMEOUT));
        let mut options = match self.secret.clone() {
            None => options,
            Some(Secret::Token(token)) => options.token(token),
            Some(Secret::Password { user, password }) => options.user_and_password(user, password),
            Some(Secret::File(path)) => options
                .credentials_file(&path)
                .await
                .map_err(|cause| Error::io("read", &path, cause))?,
        };
        if let Some(roots) = self.roots.clone() {
            options = options.add_root_certificates(roots).require_tls(true);
        }
        if let Some(ClientIdentity { certificate, key }) = self.identity.clone() {
            options = options
                .add_client_certificate(certificate, key)
                .require_tls(true);
        }
        Ok(options)
    }
}

fn parse_address(text: &str) -> Result<ServerAddr> {
    let invalid = |problem: &str| Err(Error::invalid("server address", problem));
    // The client logs addresses.
    if text.contains('@') {
        return invalid("give credentials with Link::password or Link::token, not in it");
    }
    match text.trim().parse::<ServerAddr>() {
        Ok(address) if !address.host().is_empty() => Ok(address),
        _ => invalid("write it as host:port, nats://host:port or tls://host:port"),
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Link")
            .field("stream", &self.stream)
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}
