import type { DescMessage } from "@bufbuild/protobuf";
import {
  type Compression,
  compressedFlag,
  encodeEnvelope,
  readAllBytes,
  transformSplitEnvelope,
  type UniversalServerRequest,
} from "@connectrpc/connect/protocol";
import { compressionBrotli, compressionGzip } from "@connectrpc/connect-node";
import { toConnectError } from "../core/error-mapping.js";
import { DomainError } from "../core/errors.js";
import { decompress } from "../http/body.js";
import { SMALL_BODY_BYTES } from "../http/body-limit.js";
import type { Exchange } from "../http/exchange.js";
import { checkBinaryValueCount, checkJsonValueCount } from "../http/value-count.js";
import { FRAME_HEADER_BYTES, isGrpc } from "./wire.js";

/**
 * The compressions for Connect's handler. It cannot count decompressed bytes against our memory
 * limit, so it gets only small messages.
 */
export const compressions: Compression[] = [compressionGzip, compressionBrotli].map((one) => ({
  ...one,
  decompress: (bytes, maxBytes) => one.decompress(bytes, Math.min(maxBytes, SMALL_BODY_BYTES)),
}));

/**
 * Where MAX_BODY_BYTES has been raised, reads and decompresses each message of a call before
 * Connect's handler gets it, so that large ones are held to the port's limits on memory.
 */
export function limitLargeMessages(
  exchange: Exchange,
  type: DescMessage,
  call: UniversalServerRequest,
): UniversalServerRequest {
  const { bodyLimit, request } = exchange;
  if (bodyLimit.maxBytes <= SMALL_BODY_BYTES || call.method !== "POST") return call;
  const contentType = call.header.get("content-type") ?? "";
  const isFramed = /^application\/(grpc|connect\+)/i.test(contentType);
  const framedHeader = isGrpc(request) ? "grpc-encoding" : "connect-content-encoding";
  const codingHeader = isFramed ? framedHeader : "content-encoding";
  const coding = compressions.find(({ name }) => name === call.header.get(codingHeader))?.name;
  if (coding !== undefined) call.header.delete(codingHeader);
  let size = 0;

  async function* counted(): AsyncIterable<Uint8Array> {
    for await (const chunk of call.body as AsyncIterable<Uint8Array>) {
      // The readers below enforce the size limit. A chunk may reach into the next message.
      size += chunk.length;
      bodyLimit.hold(exchange, Math.min(size, bodyLimit.maxBytes));
      yield chunk;
    }
  }
  async function checked(sent: Uint8Array, isCompressed: boolean): Promise<Uint8Array> {
    const bytes =
      isCompressed && coding && sent.length > 0 ? await decompress(exchange, sent, coding) : sent;
    if (/json/i.test(contentType)) checkJsonValueCount(Buffer.from(bytes).toString("latin1"));
    else checkBinaryValueCount(type, bytes);
    return bytes;
  }
  async function* body(): AsyncIterable<Uint8Array> {
    try {
      if (!isFramed) return yield checked(await readAllBytes(counted(), bodyLimit.maxBytes), true);
      for await (const { flags, data } of transformSplitEnvelope(bodyLimit.maxBytes)(counted())) {
        const isCompressed = coding !== undefined && (flags & compressedFlag) !== 0;
        yield encodeEnvelope(
          isCompressed ? flags ^ compressedFlag : flags,
          await checked(data, isCompressed),
        );
        size -= FRAME_HEADER_BYTES + data.length;
        if (exchange.streaming === "both") bodyLimit.hold(exchange, size);
      }
    } catch (error) {
      if (!(error instanceof DomainError)) throw error;
      exchange.error ??= error;
      throw toConnectError(error);
    }
  }
  return { ...call, body: body() };
}
