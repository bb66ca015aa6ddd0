/** The CA bundles of Debian (also used by Alpine) and Red Hat. PostgreSQL connections read these. */
export const MAIN_CA_BUNDLES: readonly string[] = [
  "/etc/ssl/certs/ca-certificates.crt",
  "/etc/pki/tls/certs/ca-bundle.crt",
];

/** Where Linux distributions and the BSDs keep their CA bundle. The caller reads the first it finds. */
export const ALL_CA_BUNDLES: readonly string[] = [
  ...MAIN_CA_BUNDLES,
  "/etc/ssl/ca-bundle.pem",
  "/etc/pki/tls/cacert.pem",
  "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
  "/etc/ssl/cert.pem",
];

/** Folders that hold CA certificates as separate files. */
export const CA_FOLDERS: readonly string[] = ["/etc/ssl/certs", "/etc/pki/tls/certs"];
