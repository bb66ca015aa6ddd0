// The service that `twotier new notes` writes, and the get that is measured on it.
import assert from "node:assert/strict";
import { randomInt } from "node:crypto";
import { mkdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { cli } from "./databases.mjs";
import { root, run } from "./processes.mjs";
import { fetchJson, headersOf, withClient } from "./requests.mjs";

let built;

/** Its folder and its generated code, built on first use. Links stand in for an install. */
export function notesProject({ folder }) {
  built ??= (async () => {
    await run(process.execPath, [cli, "new", "notes"], { cwd: folder });
    const cwd = join(folder, "notes");
    mkdirSync(join(cwd, "node_modules"));
    symlinkSync(root, join(cwd, "node_modules/twotier"));
    for (const name of ["node_modules/@bufbuild", "node_modules/@types"])
      symlinkSync(join(root, name), join(cwd, name));
    await run(process.execPath, [cli, "generate"], { cwd });
    await run(process.execPath, [join(root, "node_modules/typescript/bin/tsc")], { cwd });
    return { folder: cwd, code: join(cwd, "dist/gen/notes/v1/notes_pb.js") };
  })();
  return built;
}

export const noteGet = (protocol) => (side, bench) => ({
  protocol,
  ...(protocol === "rest"
    ? { path: "/api/v1/notes/{n}" }
    : { path: "/notes.v1.NoteService/GetNote", headers: headersOf[protocol], body: "{n}" }),
  range: side.size,
  expect: "Note {n}.",
  async sample() {
    const id = `${randomInt(side.size) + 1}`;
    const { NoteService } = await import((await notesProject(bench)).code);
    const note = await (protocol === "rest"
      ? fetchJson(side, `/api/v1/notes/${id}`, 200)
      : withClient(side, protocol, NoteService, (client) => client.getNote({ id })));
    assert.deepEqual([note.id, note.title], [id, `Note ${id}.`]);
  },
});
