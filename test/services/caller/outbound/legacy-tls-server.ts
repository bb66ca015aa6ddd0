import {
  createCipheriv,
  createHash,
  createHmac,
  createPublicKey,
  diffieHellman,
  generateKeyPairSync,
  getDiffieHellman,
  randomBytes,
  sign,
  X509Certificate,
} from "node:crypto";
import net from "node:net";
import tls from "node:tls";
import { listen, OK } from "./targets.js";

export const [ALERT, HANDSHAKE, APPLICATION_DATA] = [21, 22, 23];
const CHANGE_CIPHER = 20;
const [SERVER_HELLO, CERTIFICATE, KEY_EXCHANGE, HELLO_DONE, FINISHED] = [2, 11, 12, 14, 20];
const TLS_1_2 = Buffer.of(3, 3);
const ECDHE_ECDSA_AES_128_GCM = Buffer.of(0xc0, 0x2b);
const DHE_RSA_AES_128_GCM = Buffer.of(0, 0x9e);
const NAMED_CURVE_X25519 = Buffer.of(3, 0, 29);
const ECDSA_SHA_256 = Buffer.of(4, 3);

const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const number = (value: number, bytes: number) =>
  Buffer.from(value.toString(16).padStart(bytes * 2, "0"), "hex");
const sized = (bytes: number, body: Buffer) => join(number(body.length, bytes), body);
const message = (type: number, ...parts) => join([type], sized(3, join(...parts)));
const record = (type: number, body: Buffer) => join([type], TLS_1_2, sized(2, body));

/** The pseudorandom function of RFC 5246, for up to 64 bytes. */
function expand(secret: Buffer, label: string, seed: Buffer, length: number) {
  const mac = (...parts) =>
    createHmac("sha256", secret)
      .update(join(...parts))
      .digest();
  const first = mac(label, seed);
  return join(mac(first, label, seed), mac(mac(first), label, seed)).subarray(0, length);
}

async function* recordsOf(socket: net.Socket) {
  let bytes = Buffer.alloc(0);
  for await (const more of socket) {
    bytes = join(bytes, more);
    while (bytes.length >= 5 && bytes.length >= 5 + bytes.readUInt16BE(3)) {
      const end = 5 + bytes.readUInt16BE(3);
      yield { type: bytes[0], body: bytes.subarray(5, end) };
      bytes = bytes.subarray(end);
    }
  }
}

/**
 * A TLS 1.2 server that sends no extensions, and so lacks secure renegotiation; OpenSSL cannot be
 * made to leave that out. `onRecord` gets the type of each record after the handshake, undecrypted.
 */
export function legacyTlsTarget({ key, cert }, onRecord: (type: number, send) => void) {
  async function serve(socket: net.Socket) {
    const records = recordsOf(socket);
    const next = async () => (await records.next()).value.body;
    const clientHello = await next();
    const [clientRandom, serverRandom] = [clientHello.subarray(6, 38), randomBytes(32)];
    const pair = generateKeyPairSync("x25519");
    const publicDer = pair.publicKey.export({ type: "spki", format: "der" });
    const share = join(NAMED_CURVE_X25519, sized(1, publicDer.subarray(-32)));
    const signature = sign("sha256", join(clientRandom, serverRandom, share), key);
    const hello = join(
      message(SERVER_HELLO, TLS_1_2, serverRandom, [0], ECDHE_ECDSA_AES_128_GCM, [0]),
      message(CERTIFICATE, sized(3, sized(3, new X509Certificate(cert).raw))),
      message(KEY_EXCHANGE, share, ECDSA_SHA_256, sized(2, signature)),
      message(HELLO_DONE),
    );
    socket.write(record(HANDSHAKE, hello));

    const clientShare = await next();
    const clientDer = join(publicDer.subarray(0, -32), clientShare.subarray(-32));
    const publicKey = createPublicKey({ key: clientDer, type: "spki", format: "der" });
    const shared = diffieHellman({ privateKey: pair.privateKey, publicKey });
    const master = expand(shared, "master secret", join(clientRandom, serverRandom), 48);
    const keys = expand(master, "key expansion", join(serverRandom, clientRandom), 40);
    let sent = 0;
    function send(type: number, plain: Buffer) {
      const count = number(sent++, 8);
      const cipher = createCipheriv(
        "aes-128-gcm",
        keys.subarray(16, 32),
        join(keys.subarray(36), count),
      );
      cipher.setAAD(join(count, [type], TLS_1_2, number(plain.length, 2)));
      socket.write(
        record(type, join(count, cipher.update(plain), cipher.final(), cipher.getAuthTag())),
      );
    }
    function finished(label: string, transcript: Buffer) {
      const hash = createHash("sha256").update(transcript).digest();
      return message(FINISHED, expand(master, label, hash, 12));
    }
    // The client's ChangeCipherSpec and Finished, whose contents are known.
    await next();
    await next();
    const transcript = join(clientHello, hello, clientShare);
    socket.write(record(CHANGE_CIPHER, Buffer.of(1)));
    send(
      HANDSHAKE,
      finished("server finished", join(transcript, finished("client finished", transcript))),
    );
    for await (const { type } of records) onRecord(type, send);
  }
  const server = net.createServer((socket) => serve(socket).catch(() => socket.destroy()));
  return listen(server, { scheme: "https" });
}

/**
 * A server that prefers Diffie-Hellman with 768 bits, as Java 7 has it and OpenSSL will not. A client
 * gives up at that offer, so it has no signature. One that lacks the cipher gets an ordinary server.
 */
export function weakDhTarget({ key, cert }) {
  const ordinary = tls.createServer({ key, cert }, (socket) =>
    socket.on("error", () => {}).once("data", () => socket.end(OK)),
  );
  const group = getDiffieHellman("modp1");
  const share = [group.getPrime(), group.getGenerator(), group.generateKeys()];
  const hello = join(
    message(SERVER_HELLO, TLS_1_2, randomBytes(32), [0], DHE_RSA_AES_128_GCM, [0]),
    message(CERTIFICATE, sized(3, sized(3, new X509Certificate(cert).raw))),
    message(KEY_EXCHANGE, ...share.map((part) => sized(2, part))),
  );
  function offersDh(clientHello: Buffer) {
    const at = 44 + clientHello[43];
    const suites = clientHello.toString("hex", at + 2, at + 2 + clientHello.readUInt16BE(at));
    return suites.match(/..../g).includes(DHE_RSA_AES_128_GCM.toString("hex"));
  }
  const server = net.createServer((socket) =>
    socket.once("data", (clientHello) => {
      if (offersDh(clientHello)) return socket.write(record(HANDSHAKE, hello));
      socket.pause().unshift(clientHello);
      ordinary.emit("connection", socket);
    }),
  );
  return listen(server, { scheme: "https" });
}
