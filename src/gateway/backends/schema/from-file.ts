import { readFile, stat } from "node:fs/promises";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { StartupError } from "../../../kit/core/errors.js";
import { checkLimit, LIMITS } from "./limits.js";
import type { RawSchema } from "./link.js";

/** Reads a binary FileDescriptorSet. A file that is missing or of another kind gives a StartupError. */
export async function readDescriptorSet(
  path: string,
  serviceNames: readonly string[] | undefined,
): Promise<RawSchema> {
  const wrong = (problem: string): StartupError =>
    new StartupError(`BACKEND_URLS names ${path}, which ${problem}`);
  const unreadable = ({ code }: NodeJS.ErrnoException): never => {
    throw wrong(`cannot be read (${code})`);
  };
  checkLimit("bytes", (await stat(path).catch(unreadable)).size);
  const files = filesIn(await readFile(path).catch(unreadable));
  if (!files?.length) throw wrong("is no descriptor set; `buf build -o FILE` writes one");
  checkLimit("files", files.length);
  return { files, serviceNames };
}

/**
 * A set has one repeated field. Its items stay encoded, as reflection gives them.
 * Reading stops at the first file over the limit.
 */
function filesIn(bytes: Uint8Array): Uint8Array[] | undefined {
  const reader = new BinaryReader(bytes);
  const files: Uint8Array[] = [];
  try {
    while (reader.pos < reader.len && files.length <= LIMITS.files) {
      const [number, wireType] = reader.tag();
      if (number === 1 && wireType === WireType.LengthDelimited) files.push(reader.bytes());
      else reader.skip(wireType, number);
    }
    return files;
  } catch {
    return undefined;
  }
}
