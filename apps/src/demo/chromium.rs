//! The command that opens the demo over HTTP/3.

use std::net::SocketAddr;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use carousel_net::ServerTls;
use ring::digest::{SHA256, digest};
use rustls_pki_types::CertificateDer;
use rustls_pki_types::pem::PemObject;

/// Chromium takes a key on trust only with a profile named on its command line, and tries QUIC with
/// a certificate from no public root only when it is forced to.
pub(super) fn command(address: SocketAddr, tls: &ServerTls) -> Option<String> {
    let der = CertificateDer::from_pem_slice(tls.certificate_pem().as_bytes()).ok()?;
    let certificate = webpki::EndEntityCert::try_from(&der).ok()?;
    let key = BASE64_STANDARD.encode(digest(&SHA256, &certificate.subject_public_key_info()));
    // A shell would expand an IPv6 address's brackets.
    let quote = if address.is_ipv6() { "'" } else { "" };
    Some(format!(
        "chromium --user-data-dir=\"$(mktemp -d)\" --no-first-run \\\n    \
         --origin-to-force-quic-on={quote}{address}{quote} \\\n    \
         --ignore-certificate-errors-spki-list={key} \\\n    \
         {quote}https://{address}/{quote}"
    ))
}
