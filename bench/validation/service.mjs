// The service that ../validation.mjs measures. DESCRIPTORS is its proto, with or without the rules.
import { readFileSync } from "node:fs";
import { createFileRegistry, fromBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { defineService } from "../../dist/kit/index.js";

const set = fromBinary(FileDescriptorSetSchema, readFileSync(process.env.DESCRIPTORS));

export default defineService({
  name: "people",
  service: createFileRegistry(set).getService("people.v1.PersonService"),
  migrations: new URL(".", import.meta.url),
  create: ({ database }) => ({
    echo: async ({ person = {} }) => person,
    async read({ person }) {
      const [row] = await database.query("SELECT * FROM people WHERE id = $1", [person.id]);
      return row;
    },
  }),
});
