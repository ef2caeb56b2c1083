//! Taking a request through its checks to the thread that answers it.

use super::access::{Access, Right};
use super::app::App;
use super::body::{self, Buffer, Buffers, JSON};
use super::changes::Sort;
use super::error::{ApiError, Result};
use super::limits::{WAITING_QUERIES, WAITING_STATUS, WAITING_UPKEEP, WAITING_WRITES};
use super::openapi::{self, MIN_POSITION};
use super::pool::Pool;
use super::route::{Answer, Lane, Route, Work, json_line};
use super::{console, routes, writes};
use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, get, on};
use std::sync::Arc;
use std::time::{Duration, Instant};

const PROMETHEUS: &str = "text/plain; version=0.0.4; charset=utf-8";
/// Signals up to this size are read where they arrive. That takes some microseconds, which is less
/// than handing them to another thread would.
const SMALL_WRITE_BYTES: usize = 2048;
/// So that a few queries that wait for the disk, or build an index, hold up no others.
const FEWEST_QUERY_THREADS: usize = 4;
const UPKEEP_THREADS: usize = 4;

pub(super) struct Service {
    pub(super) app: Arc<App>,
    access: Access,
    buffers: Buffers,
    pub(super) client_timeout: Duration,
    queries: Pool<App>,
    writes: Pool<App>,
    upkeep: Pool<App>,
    status: Pool<App>,
}

impl Service {
    pub(super) fn start(
        app: App,
        access: Access,
        client_timeout: Duration,
    ) -> std::io::Result<Self> {
        let app = Arc::new(app);
        let cores = num_cpus::get();
        let query_threads = cores.max(FEWEST_QUERY_THREADS);
        Ok(Self {
            access,
            buffers: Buffers::new(),
            client_timeout,
            queries: Pool::start("queries", &app, query_threads, WAITING_QUERIES)?,
            writes: Pool::start("writes", &app, cores, WAITING_WRITES)?,
            upkeep: Pool::start("upkeep", &app, UPKEEP_THREADS, WAITING_UPKEEP)?,
            status: Pool::start("status", &app, 1, WAITING_STATUS)?,
            app,
        })
    }

    pub(super) fn router(self: &Arc<Self>) -> Router {
        let routes = routes::all();
        let document = Bytes::from(openapi::document(&routes).to_string());
        let mut router = Router::new();
        for route in routes {
            router = self.with_route(router, route);
        }
        for file in console::FILES {
            router = router.route(file.path, get(self.open(move |_| Ok(file.response()))));
        }
        let openapi = self.open(move |_| Ok(body::response(JSON, document.clone())));
        router
            .route("/openapi.json", get(openapi))
            .fallback(self.open(no_such_route))
            .method_not_allowed_fallback(self.open(wrong_method))
    }

    /// For clients past the limit on connections. A busy server must not pass for a dead one, so
    /// they may still check its health.
    pub(super) fn refusing_router(self: &Arc<Self>) -> Router {
        let refuse = self.open(|_| Err(ApiError::overloaded("the table of connections")));
        self.with_route(Router::new(), routes::health())
            .fallback(refuse)
    }

    fn with_route(self: &Arc<Self>, router: Router, route: Route) -> Router {
        let path = route.path;
        let method = if route.body.is_some() {
            MethodFilter::POST
        } else {
            MethodFilter::GET
        };
        let shared = Arc::new((Arc::clone(self), route));
        let handler = async move |request: Request| {
            let (service, route) = &*shared;
            service.finish(service.answer(route, request).await)
        };
        router.route(path, on(method, handler))
    }

    /// A handler that needs no token, and has nothing to wait for.
    fn open<F>(
        self: &Arc<Self>,
        answer: F,
    ) -> impl Fn(Request) -> std::future::Ready<Response> + Clone + use<F>
    where
        F: Fn(&Request) -> Result<Response> + Clone,
    {
        let service = Arc::clone(self);
        move |request| {
            let allowed = service.access.check(request.headers(), Right::None);
            std::future::ready(service.finish(allowed.and_then(|()| answer(&request))))
        }
    }

    /// The response to send. A failure is counted.
    fn finish(&self, outcome: Result<Response>) -> Response {
        outcome.unwrap_or_else(|error| {
            let metrics = &self.app.metrics;
            let counter = match error.status {
                StatusCode::TOO_MANY_REQUESTS => &metrics.overloaded,
                status if status.is_client_error() => &metrics.bad_requests,
                _ => &metrics.failures,
            };
            counter.add(1);
            error.into_response()
        })
    }

    async fn receive(&self, route: &Route, uri: &Uri, body: Body) -> Result<Buffer> {
        let body = match (route.body, uri.query()) {
            // What a GET sends is never held, since some need no token.
            (None, _) => Body::empty(),
            (Some(_), None) => body,
            (Some(_), Some(_)) => {
                return Err(ApiError::invalid(
                    "options go in the JSON body, and not in the URL",
                ));
            }
        };
        let limit = route.body_limit();
        self.buffers.receive(body, limit, self.client_timeout).await
    }

    async fn answer(&self, route: &Route, request: Request) -> Result<Response> {
        let (head, body) = request.into_parts();
        self.access.check(&head.headers, route.needs)?;
        let body = self.receive(route, &head.uri, body).await?;

        let started = Instant::now();
        if route.takes_position()
            && let Some(position) = min_position(&head.headers)?
        {
            self.app.log.reach(position)?.await?;
        }
        let metrics = &self.app.metrics;
        let content_type = if route.answer.is_some() {
            JSON
        } else {
            PROMETHEUS
        };
        let answer: Bytes = match &route.work {
            Work::Write(sort) => {
                let answer = self.write(*sort, body).await?;
                metrics.writes.record(started.elapsed());
                answer.into()
            }
            Work::Blocking(Lane::Queries, answer) => {
                let text = run_on(&self.queries, answer, body).await?;
                let answer = self.buffers.hold(text)?;
                metrics.queries.record(started.elapsed());
                answer
            }
            Work::Blocking(Lane::Upkeep, answer) => {
                run_on(&self.upkeep, answer, body).await?.into()
            }
            Work::Blocking(Lane::Status, answer) => {
                run_on(&self.status, answer, body).await?.into()
            }
        };
        Ok(body::response(content_type, answer))
    }

    async fn write(&self, sort: Sort, body: Buffer) -> Result<String> {
        let submitted = if sort == Sort::Signal && body.len() <= SMALL_WRITE_BYTES {
            match writes::submit_plainly(&self.app, sort, body.text()?) {
                // A second reading copies the schema, which may be large.
                Err(error) if error.is_of_input() => {
                    let submit = move |app: &App| writes::submit_carefully(app, sort, body.text()?);
                    self.writes.run(submit).await?
                }
                submitted => submitted?,
            }
        } else {
            let submit = move |app: &App| writes::submit(app, sort, body.text()?);
            self.writes.run(submit).await?
        };
        json_line(&submitted.durable().await?)
    }
}

async fn run_on(pool: &Pool<App>, answer: &Answer, body: Buffer) -> Result<String> {
    let answer = Arc::clone(answer);
    pool.run(move |app| answer(app, body.text()?)).await
}

fn min_position(headers: &HeaderMap) -> Result<Option<u64>> {
    let Some(value) = headers.get(MIN_POSITION) else {
        return Ok(None);
    };
    let position = value.to_str().ok().and_then(|text| text.parse().ok());
    let invalid = || {
        ApiError::invalid(format_args!(
            "{MIN_POSITION} takes the position that a write was given"
        ))
    };
    position.map(Some).ok_or_else(invalid)
}

fn no_such_route(request: &Request) -> Result<Response> {
    let path = request.uri().path();
    Err(ApiError::not_found(format_args!(
        "there is no route {path}; /openapi.json lists them"
    )))
}

fn wrong_method(request: &Request) -> Result<Response> {
    let method = request.method();
    let message = format!("this route does not take {method}; the header Allow says what it takes");
    Err(ApiError::new(
        StatusCode::METHOD_NOT_ALLOWED,
        "wrong_method",
        message,
    ))
}
