// npm, for .ci/run: it takes the same arguments, and repeats an install whose download breaks off.
import { npmWithRetries } from "./download.mjs";

process.exitCode = npmWithRetries(process.argv.slice(2));
