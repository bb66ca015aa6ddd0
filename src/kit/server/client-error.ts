import { randomUUID } from "node:crypto";
import { type IncomingMessage, type ServerResponse, STATUS_CODES } from "node:http";
import type { Duplex } from "node:stream";
import { DomainError } from "../core/errors.js";
import { errorBody, JSON_TYPE, slowRequest } from "../http/error-body.js";
import { ARRIVAL_LIMIT_MS } from "./in-flight.js";

/**
 * Answers bytes that Node cannot parse as HTTP/1.1, in the same JSON shape as every other error.
 */
export function answerClientError(cause: NodeJS.ErrnoException, socket: Duplex): void {
  // An error must not be written into a reply that has already begun. Node's own handler checks the
  // same private field.
  const replying = (socket as { _httpMessage?: ServerResponse })._httpMessage?.headersSent;
  if (socket.writable && !replying) {
    const [status, error] = describe(cause.code);
    const requestId = randomUUID();
    const body = errorBody(error, requestId, status);
    socket.write(
      `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nconnection: close\r\n` +
        `x-request-id: ${requestId}\r\ncontent-type: ${JSON_TYPE}\r\n` +
        `content-length: ${Buffer.byteLength(body)}\r\n\r\n${body}`,
    );
  }
  socket.destroy();
}

/** HTTP/1.1 requires a Host. Node's own refusal has no body. */
export function lacksHost({ httpVersion, headers }: IncomingMessage): boolean {
  return httpVersion === "1.1" && headers.host === undefined;
}

/** Answers a request that breaks a rule of HTTP itself, before any tier sees it. */
export function refuseMalformed(response: ServerResponse, status: number, message: string): void {
  const requestId = randomUUID();
  const error = new DomainError("invalid_argument", "MALFORMED_REQUEST", message);
  response
    .writeHead(status, {
      connection: "close",
      "x-request-id": requestId,
      "content-type": JSON_TYPE,
    })
    .end(errorBody(error, requestId, status));
}

function describe(code: string | undefined): [status: number, error: DomainError] {
  if (code === "ERR_HTTP_REQUEST_TIMEOUT") return [408, slowRequest(ARRIVAL_LIMIT_MS)];
  if (code === "HPE_HEADER_OVERFLOW") {
    return [
      431,
      new DomainError(
        "resource_exhausted",
        "HEADERS_TOO_LARGE",
        "the URL and headers are over 64 KiB",
        { httpStatus: 413 },
      ),
    ];
  }
  const message =
    code === "HPE_INVALID_URL"
      ? "the URL holds characters that must be percent-encoded"
      : "the request is not valid HTTP";
  return [400, new DomainError("invalid_argument", "MALFORMED_REQUEST", message)];
}
