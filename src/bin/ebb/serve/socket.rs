//! A client's socket, which the client cannot hold for long by not reading.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep, timeout};

/// A client that sends nothing for this long has finished sending.
const QUIET: Duration = Duration::from_millis(250);

pub(super) struct Socket {
    stream: TcpStream,
    patience: Duration,
    /// Runs from when an answer first has to wait for the client, until all of it is sent.
    deadline: Option<Pin<Box<Sleep>>>,
}

impl Socket {
    pub(super) fn new(stream: TcpStream, patience: Duration) -> Self {
        // It fails only if the client has gone, which the first read finds out.
        let _may_be_closed = stream.set_nodelay(true);
        Self {
            stream,
            patience,
            deadline: None,
        }
    }

    /// Closing a socket with unread bytes resets it, and the client may then lose the answer that
    /// refused them. So this first drops whatever the client is still sending.
    pub(super) async fn close(mut self) {
        let patience = self.patience;
        let drain = async {
            use tokio::io::{AsyncReadExt, AsyncWriteExt};
            self.stream.shutdown().await?;
            let mut unwanted = vec![0; 1 << 16];
            while timeout(QUIET, self.stream.read(&mut unwanted)).await?? > 0 {}
            io::Result::Ok(())
        };
        let _closes_anyway = timeout(patience, drain).await;
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        if written.is_ready() {
            return written;
        }
        let patience = self.patience;
        let deadline = self
            .deadline
            .get_or_insert_with(|| Box::pin(sleep(patience)));
        ready!(deadline.as_mut().poll(context));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes only when it has written all that it holds.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.deadline = None;
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
