//! Takes up the service's renewed certificate, and says when it needs renewing.

use crate::health::Problem;
use crate::model::{Duration, Time, Window};
use crate::service::Service;

const POLL: Duration = Duration::seconds(1);
const LONGEST_NOTICE: Duration = Duration::days(14);
const RENEWAL: &str = "tls renewal";
const EXPIRY: &str = "tls expiry";

/// Runs until the service stops.
pub async fn watch(service: &Service) {
    let (conditions, mut failed_before) = (&service.health.conditions, false);
    let mut reloads = service.setup.subscribe();
    loop {
        let tls = reloads.borrow_and_update().config.tls.clone();
        let wait = if tls.is_some() { POLL } else { Duration::LONGEST };
        let mut error = None;
        if let Some(tls) = tls.clone() {
            let refresh = tokio::task::spawn_blocking(move || tls.refresh());
            let refresh = conditions.watch("reading the files under `tls`", refresh);
            let Some(outcome) = service.clock.stop.run_until_cancelled(refresh).await else { return };
            error = outcome.unwrap_or_else(|panic| Err(panic.to_string())).err();
        }
        // A renewal writes one file after the other, so a single failure means nothing.
        match &error {
            Some(error) if failed_before => {
                conditions.warn(RENEWAL, &format!("the earlier certificate stays in use: {error}"));
            }
            _ => conditions.withdraw(RENEWAL),
        }
        failed_before = error.is_some();

        let (now, mut problem) = (service.clock.now(), None);
        match tls.and_then(|tls| Some((tls.validity()?, tls.cert_file.display().to_string()))) {
            Some((validity, file)) if !validity.contains(now) => {
                conditions.withdraw(EXPIRY);
                problem = Some(Problem::CertificateInvalid { file, validity });
            }
            Some((validity, file)) if ends_soon(validity, now) => {
                conditions.warn(EXPIRY, &format!("the certificate in {file} expires at {}; renew it", validity.to));
            }
            _ => conditions.withdraw(EXPIRY),
        }
        conditions.set(EXPIRY, problem);
        if !service.clock.sleep_until_change(wait, &mut reloads).await {
            return;
        }
    }
}

/// Tools renew a certificate with about a third of its life left, so a short-lived one gets shorter notice.
fn ends_soon(validity: Window, now: Time) -> bool {
    let left = validity.to - now;
    left < LONGEST_NOTICE && left * 5 < validity.length()
}
