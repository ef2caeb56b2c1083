//! A feed page on localhost, where a like reorders the feed. Handlers await tickets, and never
//! block the runtime.
//!
//!     cargo run --release --example web_feed [PORT]

use axum::extract::{Form, State};
use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use ebbdb::{Db, Error, Item, Retrieve, Signal};

const TITLES: [&str; 5] = [
    "Modal jazz",
    "Sourdough at home",
    "Why <b> is not <strong>",
    "Dub techno",
    "Night hikes",
];
const HEAD: &str = "<!doctype html><html lang=en><meta charset=utf-8><title>Trending</title>
<meta name=viewport content='width=device-width'>
<style>
body { font: 18px system-ui; max-width: 32em; margin: 3em auto; padding: 0 1em }
li { padding: .5em; border-top: 1px solid #ccc }
small { color: #666 }
button { float: right; font: inherit }
</style>
<h1>Trending</h1><form method=post action=/like><ol>";

struct Failure(Error);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let busy = matches!(self.0, Error::Overloaded { .. });
        let status = if busy {
            StatusCode::SERVICE_UNAVAILABLE
        } else {
            StatusCode::INTERNAL_SERVER_ERROR
        };
        (status, self.0.to_string()).into_response()
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

async fn feed(State(db): State<Db>) -> Result<Html<String>, Failure> {
    let page = db.retrieve_async(Retrieve::profile("trending"))?.await?;
    let rows = page.items.iter().map(|hit| {
        let id = escape(hit.id.as_str());
        let title = escape(hit.title().unwrap_or_default());
        format!(
            "<li>{title} <small>{:.2}</small><button name=item value=\"{id}\">Like</button>",
            hit.score
        )
    });
    Ok(Html(format!(
        "{HEAD}{}</ol></form>",
        rows.collect::<String>()
    )))
}

#[derive(serde::Deserialize)]
struct Like {
    item: usize,
}

async fn like(State(db): State<Db>, Form(like): Form<Like>) -> Result<Response, Failure> {
    // A signal for an unknown id would make an item of it.
    if like.item >= TITLES.len() {
        return Ok((StatusCode::NOT_FOUND, "there is no such post").into_response());
    }
    // Once the ticket settles, the like is on disk, and the page that the browser loads next ranks
    // with it.
    db.try_submit(Signal::new("like", like.item.to_string()))?
        .await?;
    Ok(Redirect::to("/").into_response())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let port: u16 = std::env::args()
        .nth(1)
        .map_or(Ok(3000), |port| port.parse())?;
    let directory = tempfile::tempdir()?;
    let db = Db::open(directory.path().join("feed.ebb"))?;
    for (id, title) in TITLES.into_iter().enumerate() {
        db.put_item(Item::new(id.to_string()).title(title))?;
        db.signal(Signal::new("view", id.to_string()).weight(1.0 - 0.2 * id as f64))?;
    }
    let app = axum::Router::new()
        .route("/", get(feed))
        .route("/like", post(like))
        .with_state(db.clone());
    tokio::runtime::Runtime::new()?.block_on(async {
        let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await?;
        println!("open http://{}", listener.local_addr()?);
        axum::serve(listener, app).await
    })?;
    Ok(db.shutdown()?)
}
