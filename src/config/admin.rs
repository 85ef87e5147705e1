//! `[admin]`

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use schemars::JsonSchema;
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

use super::{Invalid, Tls, value};

/// The listener for the status page, health checks, metrics and the API.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    /// Where it listens.
    #[serde(deserialize_with = "value::address")]
    pub listen: SocketAddr,
    /// The Bearer token that requests must carry. Required unless `listen` is loopback.
    #[schemars(with = "Option<String>")]
    pub token: Option<SecretString>,
    /// Serve HTTPS.
    pub tls: Option<Tls>,
}

impl Default for Admin {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 8125).into(), token: None, tls: None }
    }
}

impl Admin {
    pub(super) fn validate(&self, proxy: SocketAddr) -> Result<(), Invalid> {
        if self.listen == proxy && proxy.port() != 0 {
            return Err(Invalid::new("listen", "is also the proxy's `listen`; give each its own port"));
        }
        let fault = match self.token.as_ref().map(ExposeSecret::expose_secret) {
            None if !self.listen.ip().is_loopback() => {
                "is required, since `listen` is not a loopback address"
            }
            Some("") => "is empty; give it a value, or leave the key out",
            Some(token) if !token.bytes().all(|byte| byte.is_ascii_graphic()) => {
                "must fit in a header: printable ASCII, with no spaces or line breaks"
            }
            _ => return Ok(()),
        };
        Err(Invalid::new("token", fault))
    }

    pub(super) fn anchor(&mut self, folder: &Path) {
        if let Some(tls) = &mut self.tls {
            tls.anchor(folder);
        }
    }
}
