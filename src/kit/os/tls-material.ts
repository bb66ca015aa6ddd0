import { createPrivateKey, type KeyObject, X509Certificate } from "node:crypto";
import { createSecureContext } from "node:tls";
import { causeOf, StartupError } from "../core/errors.js";

// The DER data that OpenSSL appends to a certificate to mark it as a trust anchor for TLS servers
// and clients.
const TRUST_MARK = Buffer.from("3016301406082b0601050507030106082b06010505070302", "hex");

/** PEM text, under the names that `node:tls` uses. */
export interface TlsMaterial {
  readonly cert: string | undefined;
  readonly key: string | undefined;
  readonly ca: string | undefined;
}

/** The setting that names each file. */
export type TlsSettingNames<Name extends string = string> = Readonly<
  Record<keyof TlsMaterial, Name>
>;

/**
 * Throws a StartupError that names the wrong setting. Node itself silently accepts any text as a
 * CA.
 */
export function checkTlsMaterial({ cert, key, ca }: TlsMaterial, names: TlsSettingNames): void {
  if (cert !== undefined && key !== undefined) checkPair(cert, key, names);
  else if (cert !== undefined || key !== undefined)
    throw new StartupError(`${names.cert} and ${names.key} go together: set both, or neither`);
  if (ca !== undefined && !certificatesIn(ca, names.ca).some(isCaOrSelfSigned))
    throw new StartupError(`${names.ca} takes a CA's certificate, not one that a CA has issued`);
}

/**
 * Marks the intermediate CAs in validated material as trust anchors. Node otherwise requires the
 * root, which would also trust the root's other intermediates. Its servers ignore
 * `allowPartialTrustChain`.
 */
export function trustIntermediates(material: TlsMaterial, names: TlsSettingNames): TlsMaterial {
  if (material.ca === undefined) return material;
  const marked = certificatesIn(material.ca, names.ca)
    .filter(({ ca, subject, issuer }) => ca && subject !== issuer)
    .map(({ raw }) => {
      const lines = Buffer.concat([raw, TRUST_MARK])
        .toString("base64")
        .replace(/.{1,64}/g, "$&\n");
      return `-----BEGIN TRUSTED CERTIFICATE-----\n${lines}-----END TRUSTED CERTIFICATE-----\n`;
    });
  // The marked copies go first, because OpenSSL uses the first copy of a certificate.
  return { ...material, ca: marked.join("") + material.ca };
}

function checkPair(cert: string, key: string, names: TlsSettingNames): void {
  const [own] = certificatesIn(cert, names.cert);
  if (!own.checkPrivateKey(privateKeyIn(key, names.key)))
    throw new StartupError(`${names.key} is not the key of the first certificate in ${names.cert}`);
  if (Date.parse(own.validTo) < Date.now())
    throw new StartupError(`${names.cert} holds a certificate that expired on ${own.validTo}`);
  try {
    createSecureContext({ cert, key });
  } catch (error) {
    throw new StartupError(`${names.cert} and ${names.key} do not suit TLS (${causeOf(error)})`);
  }
}

function certificatesIn(pem: string, setting: string): [X509Certificate, ...X509Certificate[]] {
  const blocks = pem.split(/(?=-----BEGIN )/).filter((block) => /^-+BEGIN .*CERT/.test(block));
  const [first, ...others] = blocks.map((block) => {
    try {
      return new X509Certificate(block);
    } catch {
      throw new StartupError(`${setting} holds a certificate that is damaged or cut short`);
    }
  });
  if (first === undefined) throw new StartupError(`${setting} takes a file of PEM certificates`);
  return [first, ...others];
}

function privateKeyIn(pem: string, setting: string): KeyObject {
  try {
    // With no passphrase given at all, OpenSSL may ask for one on the terminal.
    return createPrivateKey({ key: pem, passphrase: "" });
  } catch {
    throw new StartupError(`${setting} takes a file with a PEM private key that has no passphrase`);
  }
}

function isCaOrSelfSigned(certificate: X509Certificate): boolean {
  return certificate.ca || certificate.subject === certificate.issuer;
}
