//! Signing in with a token.
//!
//! The cookie holds its time of expiry, signed with the token. So nothing is stored, every replica can check it,
//! and it stops working when the token is removed.

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use maud::html;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::Visit;
use super::frame::{self, Page};
use super::visit::Place;
use crate::model::{Duration, Time};
use crate::service::config::{Access, Tokens};
use crate::web::access::{self, Role};
use crate::web::{Problem, Shared};

const COOKIE: &str = "ratewatch_session=";
const LIFETIME: Duration = Duration::days(30);
/// Anyone may send this form, so it gets none of the room that bodies with a token share.
const LARGEST_FORM: usize = 16 << 10;
const FORM_PATIENCE: std::time::Duration = std::time::Duration::from_secs(20);

fn ticket(token: &str, expiry: i64) -> String {
    let mac = Hmac::<Sha256>::new_from_slice(token.as_bytes()).expect("HMAC takes a key of any length");
    let signature = mac.chain_update(format!("{COOKIE}{expiry}")).finalize().into_bytes();
    format!("{expiry}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature))
}

/// The roles that a request's cookie gives.
pub fn roles(tokens: &Tokens, headers: &HeaderMap, now: Time) -> Vec<Role> {
    let cookies = headers.get_all(header::COOKIE).iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    let offered = cookies.filter_map(|cookie| str::from_utf8(cookie).ok()?.trim().strip_prefix(COOKIE)).next();
    let expiry = offered.and_then(|offered| offered.split_once('.')?.0.parse::<i64>().ok());
    let Some((offered, expiry)) = offered.zip(expiry.filter(|&expiry| expiry > now.seconds())) else {
        return Vec::new();
    };
    access::roles(tokens, |token| ticket(token.expose(), expiry).as_bytes().ct_eq(offered.as_bytes()).into())
}

/// Stands in for a page that the visitor may not see, and leads on to it.
pub fn refusal(visit: &Visit, needed: Role) -> Response {
    let next = visit.address.as_deref().unwrap_or(visit.next());
    match needed {
        _ if visit.roles.is_empty() => ask(visit, StatusCode::UNAUTHORIZED, next, None),
        Role::Admin => ask(visit, StatusCode::FORBIDDEN, next, Some("This needs an admin token.")),
        _ => ask(visit, StatusCode::FORBIDDEN, next, Some("This needs a read or admin token.")),
    }
}

fn ask(visit: &Visit, status: StatusCode, next: &str, complaint: Option<&str>) -> Response {
    let body = html! {
        form.card.dialog method="post" action=(visit.href(Place::new("/sign-in").with("next", next))) {
            h1 { "Sign in" }
            @if let Some(complaint) = complaint { p.notice.bad role="alert" { (complaint) } }
            // Password managers file a password under a name.
            input autocomplete="username" value="ratewatch" hidden;
            label for="token" { "Token" }
            input #token name="token" type="password" autocomplete="current-password" required autofocus;
            p.hint { "A read token lets you look. An admin token also lets you silence alerts and send them again." }
            button.primary { "Sign in" }
        }
    };
    let mut response = Page { status, ..Page::new("Sign in", body) }.respond(visit);
    if status == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

pub async fn form(State(app): Shared, request: Request) -> Response {
    let visit = Visit::new(app, &request);
    if visit.has_tokens() { ask(&visit, StatusCode::OK, visit.next(), None) } else { visit.redirect(visit.next()) }
}

pub async fn sign_in(State(app): Shared, request: Request) -> Response {
    let mut visit = Visit::new(app, &request);
    let origin = request.headers().get(header::ORIGIN);
    let is_secure = origin.is_some_and(|origin| origin.as_bytes().starts_with(b"https://"));
    match tokio::time::timeout(FORM_PATIENCE, axum::body::to_bytes(request.into_body(), LARGEST_FORM)).await {
        Ok(Ok(form)) => visit.add_fields(&form),
        _ => return frame::failure(&visit, Problem::bad_request("the form was too large, or did not arrive")),
    }
    let Access::Tokens(tokens) = &visit.setup.config.access else { return visit.redirect(visit.next()) };
    let token = visit.field("token").unwrap_or_default().trim();
    match access::roles(tokens, |known| known.matches(token)).as_slice() {
        [] => ask(&visit, StatusCode::UNAUTHORIZED, visit.next(), Some("This token is not known.")),
        [Role::Ingest] => ask(&visit, StatusCode::FORBIDDEN, visit.next(), Some("This token may only send data.")),
        _ => {
            let ticket = ticket(token, (visit.now + LIFETIME).seconds());
            with_cookie(visit.redirect(visit.next()), &ticket, LIFETIME, is_secure)
        }
    }
}

pub async fn sign_out(State(app): Shared, request: Request) -> Response {
    with_cookie(Visit::new(app, &request).redirect("/"), "", Duration::ZERO, false)
}

/// `Lax`, since `Strict` would withhold it from a link in a mail. With no `Path`, it covers a proxy's prefix.
fn with_cookie(response: Response, value: &str, lifetime: Duration, is_secure: bool) -> Response {
    let secure = if is_secure { "; Secure" } else { "" };
    let cookie = format!("{COOKIE}{value}; Max-Age={}; HttpOnly; SameSite=Lax{secure}", lifetime.as_seconds());
    ([(header::SET_COOKIE, cookie)], response).into_response()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::yaml::List;

    #[test]
    fn a_cookie_expires_and_cannot_be_prolonged() {
        let tokens = Tokens { read: List(vec!["secret".to_owned().into()]), ..Tokens::default() };
        let held = |ticket: &str, now| {
            let cookies = HeaderValue::from_str(&format!("other=1; {COOKIE}{ticket}")).unwrap();
            roles(&tokens, &HeaderMap::from_iter([(header::COOKIE, cookies)]), Time::from_seconds(now))
        };
        let ticket = ticket("secret", 1_000);
        assert_eq!(held(&ticket, 999), [Role::Read]);
        assert_eq!(held(&ticket, 1_000), []);
        assert_eq!(held(&ticket.replacen("1000", "2000", 1), 999), []);
    }
}
