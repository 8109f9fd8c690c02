use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use rustls::{
    CipherSuite, ClientConfig, ClientConnection, Connection, HandshakeKind, ServerConfig,
    ServerConnection,
};

use super::{Cipher, ClientTls, ServerTls};

#[test]
fn a_self_signed_certificate_passes_for_its_names_only() {
    let server = ServerTls::self_signed(["localhost", "::1"]).unwrap();
    let client = trusting(&server);
    connect(&client, &server, "localhost").unwrap();
    connect(&client, &server, "::1").unwrap();
    assert!(
        connect(&client, &server, "other.test")
            .unwrap_err()
            .contains("not valid for name")
    );
    let stranger = ServerTls::self_signed(["localhost"]).unwrap();
    assert!(
        connect(&trusting(&server), &stranger, "localhost")
            .unwrap_err()
            .contains("UnknownIssuer")
    );
    connect(&ClientTls::insecure(), &stranger, "other.test").unwrap();
}

#[test]
fn a_pinned_ca_certificate_must_still_be_in_date_and_name_the_server() {
    let server = serving(&ca(&[]));
    connect(&trusting(&server), &server, "localhost").unwrap();
    assert!(connect(&trusting(&server), &server, "localhos").is_err());
    assert!(connect(&trusting(&server), &serving(&ca(&[])), "localhost").is_err());

    let server = serving(&ca(&["alt.test"]));
    connect(&trusting(&server), &server, "alt.test").unwrap();
    assert!(connect(&trusting(&server), &server, "localhost").is_err());

    let mut expired = ca(&["localhost"]);
    expired.not_after = rcgen::date_time_ymd(2001, 1, 1);
    let server = serving(&expired);
    assert!(
        connect(&trusting(&server), &server, "localhost")
            .unwrap_err()
            .contains("expired")
    );
}

#[test]
fn an_issued_certificate_passes_by_its_root_or_by_itself() {
    let (root_key, key) = (KeyPair::generate().unwrap(), KeyPair::generate().unwrap());
    let root = ca(&[]).self_signed(&root_key).unwrap();
    let params = CertificateParams::new(["leaf.test".to_owned()]).unwrap();
    let leaf = params
        .signed_by(&key, &Issuer::new(ca(&[]), root_key))
        .unwrap();
    let server =
        ServerTls::from_pem(leaf.pem().as_bytes(), key.serialize_pem().as_bytes()).unwrap();
    for trusted in [root.pem(), leaf.pem()] {
        connect(
            &ClientTls::from_pem(trusted.as_bytes()).unwrap(),
            &server,
            "leaf.test",
        )
        .unwrap();
    }
}

#[test]
fn clones_resume_but_transports_do_not_share_tickets() {
    for early_data in [false, true] {
        let server = ServerTls::self_signed(["localhost"])
            .unwrap()
            .with_early_data(early_data);
        let client = trusting(&server);
        let kind = |client, server| handshake(client, server, "localhost").unwrap();
        assert_eq!(
            kind(client.for_tcp(), server.for_tcp()),
            HandshakeKind::Full
        );
        let (client, server) = (
            client.clone().with_protocols(["h2"]),
            server.clone().with_protocols(["h2"]),
        );
        assert_eq!(
            kind(client.for_tcp(), server.for_tcp()),
            HandshakeKind::Resumed
        );
        assert_eq!(
            kind(client.for_quic(), server.for_tcp()),
            HandshakeKind::Full
        );
        assert_eq!(
            kind(client.for_tcp(), server.for_quic()),
            HandshakeKind::Full
        );
        assert_eq!(
            kind(client.for_tcp(), server.for_quic()),
            HandshakeKind::Resumed
        );
        assert_eq!(server.for_tcp().max_early_data_size, 0);
        assert_eq!(server.for_quic().max_early_data_size != 0, early_data);
        assert_eq!(server.for_quic().ticketer.enabled(), !early_data);
    }
}

#[test]
fn the_key_exchange_that_a_client_lists_first_needs_no_second_hello() {
    use rustls::crypto::ring::kx_group::{SECP256R1, SECP384R1, X25519};
    let server = ServerTls::self_signed(["localhost"]).unwrap();
    let lists = [
        vec![X25519, SECP256R1, SECP384R1],
        vec![SECP384R1, X25519],
        vec![SECP256R1, SECP384R1, X25519],
        vec![SECP384R1],
    ];
    for kx_groups in lists {
        let provider = rustls::crypto::CryptoProvider {
            kx_groups,
            ..super::provider()
        };
        let client = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(super::verify::Verifier::insecure()))
            .with_no_client_auth();
        let kind = handshake(client.into(), server.for_tcp(), "localhost");
        assert_eq!(kind, Ok(HandshakeKind::Full));
    }
    let ours = trusting(&server).for_quic();
    let first = ours.crypto_provider().kx_groups[0];
    assert_eq!(first.name(), X25519.name());
}

#[test]
fn a_preferred_cipher_is_used_and_keeps_the_other_settings() {
    let ciphers = [
        (Cipher::Aes128, CipherSuite::TLS13_AES_128_GCM_SHA256),
        (Cipher::Aes256, CipherSuite::TLS13_AES_256_GCM_SHA384),
        (
            Cipher::ChaCha20,
            CipherSuite::TLS13_CHACHA20_POLY1305_SHA256,
        ),
    ];
    let server = ServerTls::self_signed(["localhost"]).unwrap();
    let server = server.with_protocols(["a"]).with_early_data(true);
    let client = trusting(&server).with_protocols(["a"]);
    let client = client.with_early_data(true);
    let agreed = |client: &ClientTls, server: &ServerTls| {
        let end = shake(client.for_tcp(), server.for_tcp(), "localhost").unwrap();
        assert_eq!(end.alpn_protocol(), Some(&b"a"[..]));
        assert!(client.for_quic().enable_early_data);
        assert_ne!(server.for_quic().max_early_data_size, 0);
        end.negotiated_cipher_suite().unwrap().suite()
    };
    for (cipher, suite) in ciphers {
        let client = client.clone().with_preferred_cipher(cipher);
        assert_eq!(agreed(&client, &server), suite);
        for (cipher, suite) in ciphers {
            let server = server.clone().with_preferred_cipher(cipher);
            assert_eq!(agreed(&client, &server), suite);
        }
    }
}

#[test]
fn pem_reads_the_same_however_it_was_saved() {
    let (cert, key) = pair(&ca(&[]));
    let both = format!("{}{key}", cert.trim_end());
    let marked = format!("\u{feff}{}", both.replace('\n', " \r\n  "));
    let saved = [
        both.clone().into_bytes(),
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for bytes in saved {
        assert_eq!(
            ServerTls::from_pem(&bytes, &bytes)
                .unwrap()
                .certificate_pem(),
            cert
        );
    }
}

#[test]
fn errors_name_the_file_and_the_cause() {
    let dir = tempfile::tempdir().unwrap();
    let (cert_path, key_path) = (dir.path().join("c.pem"), dir.path().join("k.pem"));
    let missing = ServerTls::from_pem_files(&cert_path, &key_path)
        .unwrap_err()
        .to_string();
    assert!(
        missing.contains("c.pem") && missing.contains("No such file"),
        "{missing}"
    );

    let (cert, key) = pair(&ca(&[]));
    let block = |label, body| format!("-----BEGIN {label}-----\n{body}\n-----END {label}-----\n");
    let legacy = block(
        "RSA PRIVATE KEY",
        "Proc-Type: 4,ENCRYPTED\nDEK-Info: AES-128-CBC,00\n\nAAAA",
    );
    let cases: [(&str, &str, &str, &str); 11] = [
        ("", &key, "c.pem", "no PEM block"),
        (&key, &cert, "c.pem", "swapped"),
        (&cert, &cert, "k.pem", "no private key"),
        (&cert[..200], &key, "c.pem", "cut short"),
        (&block("CERTIFICATE", "!!"), &key, "c.pem", "damaged"),
        (&block("CERTIFICATE", "AAAA"), &key, "c.pem", "X.509"),
        (&cert, &block("PRIVATE KEY", "AAAA"), "k.pem", "unsupported"),
        (
            &cert,
            &block("ENCRYPTED PRIVATE KEY", "AAAA"),
            "k.pem",
            "encrypted",
        ),
        (&cert, &legacy, "k.pem", "encrypted"),
        (&cert, &pair(&ca(&[])).1, "k.pem", "does not match"),
        (&" ".repeat(5 << 20), &key, "c.pem", "limit of 4 MiB"),
    ];
    for (cert, key, file, cause) in cases {
        std::fs::write(&cert_path, cert).unwrap();
        std::fs::write(&key_path, key).unwrap();
        let message = ServerTls::from_pem_files(&cert_path, &key_path)
            .unwrap_err()
            .to_string();
        assert!(
            message.contains(file) && message.contains(cause),
            "{cause}: {message}"
        );
    }
}

#[test]
fn a_reload_reaches_clones_and_a_failed_one_changes_nothing() {
    let server = ServerTls::self_signed(["localhost"]).unwrap();
    let (clone, old) = (
        server.clone().with_protocols(["h2"]),
        server.certificate_pem(),
    );
    let file = tempfile::NamedTempFile::new().unwrap();
    assert!(server.reload_pem_files(&file, &file).is_err());
    assert_eq!(clone.certificate_pem(), old);
    let (cert, key) = pair(&ca(&[]));
    std::fs::write(&file, cert.clone() + &key).unwrap();
    server.reload_pem_files(&file, &file).unwrap();
    connect(
        &ClientTls::from_pem(cert.as_bytes()).unwrap(),
        &clone,
        "localhost",
    )
    .unwrap();
}

/// What `openssl req -x509 -subj /CN=LocalHost` makes.
fn ca(names: &[&str]) -> CertificateParams {
    let names: Vec<_> = names.iter().map(|&name| name.to_owned()).collect();
    let mut params = CertificateParams::new(names).unwrap();
    params
        .distinguished_name
        .push(DnType::CommonName, "LocalHost");
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params
}

fn pair(params: &CertificateParams) -> (String, String) {
    let key = KeyPair::generate().unwrap();
    (params.self_signed(&key).unwrap().pem(), key.serialize_pem())
}

fn serving(params: &CertificateParams) -> ServerTls {
    let (cert, key) = pair(params);
    ServerTls::from_pem(cert.as_bytes(), key.as_bytes()).unwrap()
}

fn trusting(server: &ServerTls) -> ClientTls {
    ClientTls::from_pem(server.certificate_pem().as_bytes()).unwrap()
}

fn connect(client: &ClientTls, server: &ServerTls, name: &str) -> Result<HandshakeKind, String> {
    handshake(client.for_tcp(), server.for_tcp(), name).map_err(|error| error.to_string())
}

fn handshake(
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
    name: &str,
) -> Result<HandshakeKind, rustls::Error> {
    shake(client, server, name).map(|end| end.handshake_kind().unwrap())
}

/// Returns one end of the finished handshake.
fn shake(
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
    name: &str,
) -> Result<Connection, rustls::Error> {
    let mut from = Connection::from(ClientConnection::new(
        client,
        name.to_owned().try_into().unwrap(),
    )?);
    let mut to = Connection::from(ServerConnection::new(server)?);
    while from.wants_write() {
        let mut wire = Vec::new();
        while from.wants_write() {
            from.write_tls(&mut wire).unwrap();
        }
        let mut wire = wire.as_slice();
        while !wire.is_empty() {
            to.read_tls(&mut wire).unwrap();
            to.process_new_packets()?;
        }
        std::mem::swap(&mut from, &mut to);
    }
    assert!(!from.is_handshaking() && !to.is_handshaking());
    Ok(from)
}
