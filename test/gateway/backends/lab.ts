import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { clone, create, toBinary } from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema, FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { onTestFinished } from "vitest";
import { withImports } from "../../../src/kit/core/descriptors.js";
import { scratchFolder } from "../../support/process.js";
import { compileProto } from "../../support/protos.js";

export const lab = compileProto(`
  message Word { string text = 1; Word parent = 2; repeated Word children = 3; }
  service LabService {
    rpc Get(Word) returns (Word) { option (google.api.http) = { get: "/v1/words/{text}" }; }
    rpc Say(Word) returns (Word) { option (google.api.http) = { post: "/v1/words" body: "*" }; }
    rpc Spell(Word) returns (stream Word) { option (google.api.http) = { get: "/v1/spell/{text}" }; }
    rpc Join(stream Word) returns (Word);
    rpc Echo(stream Word) returns (stream Word);
  }`).getService("lab.v1.LabService");

export const labApi = {
  get: async ({ text }) => ({ text }),
  say: async (word) => word,
  async *spell({ text }) {
    for (const letter of text) yield { text: letter };
  },
  join: async (words) => ({ text: (await textsOf(words)).join("") }),
  async *echo(words) {
    for await (const { text } of words) {
      if (text === "stop") return;
      yield { text };
    }
  },
};

export async function* wordsOf(...texts: string[]) {
  for (const text of texts) yield { text };
}

export async function textsOf(words: AsyncIterable<{ text: string }>) {
  const texts: string[] = [];
  for await (const { text } of words) texts.push(text);
  return texts;
}

/** A copy of the service's files, its own first, for a test to change. */
export function labFiles() {
  return withImports([lab.file]).map(({ proto }) => clone(FileDescriptorProtoSchema, proto));
}

/** The path of a descriptor set with those files. */
export function labSetFile() {
  const set = create(FileDescriptorSetSchema, { file: labFiles() });
  return scratchFile("lab.binpb", toBinary(FileDescriptorSetSchema, set));
}

export function scratchFile(name: string, content: string | Uint8Array) {
  const folder = scratchFolder();
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}
