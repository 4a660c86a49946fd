//! What the agent tells systemd. Where that did not start it, nothing is sent.

#[cfg(target_os = "linux")]
use sd_notify::NotifyState;

/// Reports the start as done, and from then on that the process is not frozen.
///
/// A frozen agent cannot take its probes off a file that is about to be overwritten, so it is better killed.
/// The beat has a thread of its own, since a slow disk or server is no reason to be.
pub(super) fn ready() {
    #[cfg(target_os = "linux")]
    {
        send(NotifyState::Ready);
        let Some(patience) = sd_notify::watchdog_enabled() else { return };
        let beat = move || {
            loop {
                send(NotifyState::Watchdog);
                std::thread::sleep(patience / 4);
            }
        };
        if let Err(error) = std::thread::Builder::new().name("watchdog".into()).spawn(beat) {
            tracing::warn!(%error, "cannot answer systemd's watchdog");
        }
    }
}

/// Sets the line that `systemctl status` shows.
#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
pub(super) fn status(line: &str) {
    // A line break would begin another assignment, and the line may quote a server.
    #[cfg(target_os = "linux")]
    send(NotifyState::Status(&execproof_evidence::text::printable(line)));
}

#[cfg(target_os = "linux")]
fn send(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}
