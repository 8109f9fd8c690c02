//! rustls configurations, for the libraries that take one.

use std::sync::Arc;

use anyhow::Result;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::version::TLS13;
use rustls::{
    CipherSuite, ClientConfig, DigitallySignedStruct, Error, KeyLogFile, RootCertStore,
    ServerConfig, SignatureScheme,
};

use crate::{Case, Settings};

pub fn server(settings: &Settings, provider: CryptoProvider) -> Result<ServerConfig> {
    let chain = CertificateDer::pem_file_iter(settings.chain())?.collect::<Result<_, _>>()?;
    let mut config = ServerConfig::builder_with_provider(ordered(settings, provider))
        .with_protocol_versions(&[&TLS13])?
        .with_no_client_auth()
        .with_single_cert(chain, PrivateKeyDer::from_pem_file(settings.key())?)?;
    config.alpn_protocols = protocols(settings);
    config.key_log = Arc::new(KeyLogFile::new());
    config.ignore_client_order = settings.case == Case::ChaCha20;
    if settings.case == Case::ZeroRtt {
        config.max_early_data_size = u32::MAX;
    }
    Ok(config)
}

pub fn client(settings: &Settings, provider: CryptoProvider) -> Result<ClientConfig> {
    let algorithms = provider.signature_verification_algorithms;
    let builder = ClientConfig::builder_with_provider(ordered(settings, provider))
        .with_protocol_versions(&[&TLS13])?;
    let builder = match settings.authority() {
        Some(path) => {
            let mut roots = RootCertStore::empty();
            for certificate in CertificateDer::pem_file_iter(path)? {
                roots.add(certificate?)?;
            }
            builder.with_root_certificates(roots)
        }
        None => builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Anyone(algorithms.supported_schemes()))),
    };
    let mut config = builder.with_no_client_auth();
    config.alpn_protocols = protocols(settings);
    config.key_log = Arc::new(KeyLogFile::new());
    config.enable_early_data = settings.case == Case::ZeroRtt;
    if !settings.resumes() {
        config.resumption = rustls::client::Resumption::disabled();
    }
    Ok(config)
}

/// rustls refuses QUIC without AES-128 among its ciphers, so ChaCha20 can only come first.
fn ordered(settings: &Settings, mut provider: CryptoProvider) -> Arc<CryptoProvider> {
    if settings.case == Case::ChaCha20 {
        let suites = &mut provider.cipher_suites;
        suites.sort_by_key(|suite| suite.suite() != CipherSuite::TLS13_CHACHA20_POLY1305_SHA256);
    }
    Arc::new(provider)
}

fn protocols(settings: &Settings) -> Vec<Vec<u8>> {
    settings.protocols().iter().map(|p| p.to_vec()).collect()
}

/// Trusts every server.
#[derive(Debug)]
struct Anyone(Vec<SignatureScheme>);

impl ServerCertVerifier for Anyone {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.clone()
    }
}
