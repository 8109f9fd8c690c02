//! Decides whether a client believes a server's certificate.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

/// The Web PKI's rules, eased for a certificate that the user named byte for byte.
///
/// `openssl req -x509` marks what it makes as a CA and gives it no subjectAltName. The Web PKI
/// refuses both in a server's certificate; curl, given that certificate to trust, accepts it.
#[derive(Debug)]
pub(super) struct Verifier {
    /// `None` believes every certificate.
    roots: Option<RootCertStore>,
    pinned: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub(super) fn trusting(roots: RootCertStore, pinned: Vec<CertificateDer<'static>>) -> Self {
        Self {
            roots: Some(roots),
            pinned,
            ..Self::insecure()
        }
    }

    pub(super) fn insecure() -> Self {
        Self {
            roots: None,
            pinned: Vec::new(),
            algorithms: super::provider().signature_verification_algorithms,
        }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(roots) = &self.roots else {
            return Ok(ServerCertVerified::assertion());
        };
        let parsed = ParsedCertificate::try_from(leaf)?;
        let pinned = self.pinned.contains(leaf);
        match verify_server_cert_signed_by_trust_anchor(
            &parsed,
            roots,
            intermediates,
            now,
            self.algorithms.all,
        ) {
            // webpki checks the dates before either of these, which a test holds it to.
            Err(error) if is_ca(&error) || error == CertificateError::UnknownIssuer.into() => {
                if !pinned {
                    return Err(CertificateError::UnknownIssuer.into());
                }
            }
            result => result?,
        }
        match verify_server_name(&parsed, name) {
            Err(error) if pinned && has_no_alt_names(&error) && has_common_name(leaf, name) => {}
            result => result?,
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, cert, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, cert, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn is_ca(error: &Error) -> bool {
    matches!(error, Error::InvalidCertificate(CertificateError::Other(other))
        if matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity)))
}

/// RFC 6125 section 6.4.4: the common name counts only where there is no other.
fn has_no_alt_names(error: &Error) -> bool {
    matches!(error, Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. })
        if presented.is_empty())
}

/// Looks for the whole encoded attribute in the subject of a certificate that the user trusts.
fn has_common_name(leaf: &CertificateDer<'_>, name: &ServerName<'_>) -> bool {
    /// The object identifier 2.5.4.3 in DER. A string's tag, length and text follow it.
    const COMMON_NAME: [u8; 5] = [0x06, 0x03, 0x55, 0x04, 0x03];
    let name = name.to_str();
    webpki::EndEntityCert::try_from(leaf).is_ok_and(|cert| {
        cert.subject()
            .windows(COMMON_NAME.len() + 2 + name.len())
            .any(|window| {
                matches!(window.strip_prefix(&COMMON_NAME), Some([_tag, length, text @ ..])
                if usize::from(*length) == name.len() && text.eq_ignore_ascii_case(name.as_bytes()))
            })
    })
}
