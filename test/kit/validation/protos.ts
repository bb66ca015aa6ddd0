import { compileProto } from "../../support/protos.js";

/** Compiles declarations in which `(v)` is short for `(buf.validate.field)`. */
export const compileWithRules = (declarations: string, syntax?: string) =>
  compileProto(
    `import "buf/validate/validate.proto"; ${declarations.replaceAll("(v)", "(buf.validate.field)")}`,
    syntax,
  );
