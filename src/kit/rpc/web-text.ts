import { Code, ConnectError } from "@connectrpc/connect";
import type { HttpRequest } from "../http/exchange.js";

/* gRPC-Web's text form, which its official client uses by default: the binary form in base64. */

const TEXT_TYPE = /^application\/grpc-web-text/i;
const BASE64_GROUPS = /^[A-Za-z\d+/]*={0,2}$/;

export function isWebText(request: HttpRequest): boolean {
  return TEXT_TYPE.test(request.headers["content-type"] ?? "");
}

export function binaryTypeOf(textType: string): string {
  return textType.replace(TEXT_TYPE, "application/grpc-web");
}

export function textTypeOf(binaryType: string): string {
  return binaryType.replace(/^application\/grpc-web(?!-text)/i, "application/grpc-web-text");
}

/** Each piece of a reply is padded by itself, so that the client can read it at once. */
export function toWebText(bytes: Uint8Array): Buffer {
  const text = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("base64");
  return Buffer.from(text, "latin1");
}

/** Decodes a request's body. It may be cut anywhere, and may have padding after any piece. */
export async function* fromWebText(chunks: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
  let rest = "";
  for await (const chunk of chunks) {
    const text =
      rest +
      Buffer.from(chunk)
        .toString("latin1")
        .replace(/[\r\n]/g, "");
    const whole = text.length - (text.length % 4);
    rest = text.slice(whole);
    // Node's decoder stops at the first padding.
    if (whole > 0)
      yield Buffer.concat(
        text
          .slice(0, whole)
          .split(/(?<==)(?!=)/)
          .map(decode),
      );
  }
  if (rest !== "") yield decode(rest.length === 1 ? rest : rest.padEnd(4, "="));
}

function decode(text: string): Buffer {
  if (text.length % 4 === 0 && BASE64_GROUPS.test(text)) return Buffer.from(text, "base64");
  throw new ConnectError("protocol error: the body is not base64", Code.InvalidArgument);
}
