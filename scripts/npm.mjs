// A wrapper of npm for .ci/run. It takes the same arguments, and retries an install whose download breaks off.
import { npmWithRetries } from "./download.mjs";

process.exitCode = npmWithRetries(process.argv.slice(2));
