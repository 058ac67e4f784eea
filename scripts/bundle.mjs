// Replaces dist/cli/main.js with a bundle. Loading the tower as 1,200 separate modules takes nearly
// twice as long, during which a restarted tower sees nothing. The rest of dist/ stays as tsc wrote it,
// for threads and for programs that import Belfry.
import { readFileSync } from "node:fs";
import { relative, sep } from "node:path";
import { build } from "vite";

const FOLDER = "dist/cli";

/** The large libraries that every tower loads. The others load from node_modules when needed. */
const BUNDLED = [
  "@fastify/rate-limit",
  "@fastify/static",
  "@fastify/swagger",
  "@fastify/swagger-ui",
  "commander",
  "fastify",
  "fastify-type-provider-zod",
  "kysely",
  "lru-cache",
  "pino",
  "prom-client",
  "yaml",
  "zod",
];

const { dependencies } = JSON.parse(readFileSync("package.json", "utf8"));

/** A module that looks for files beside itself must still find them. */
const keepOwnUrl = {
  name: "keep-own-url",
  transform(code, id) {
    if (id.includes("node_modules") || !code.includes("import.meta.url")) return undefined;
    const path = JSON.stringify(relative(FOLDER, id).replaceAll(sep, "/"));
    return code.replaceAll(
      "import.meta.url",
      `new URL(/* @vite-ignore */ ${path}, import.meta.url).href`,
    );
  },
};

await build({
  configFile: false,
  logLevel: "warn",
  plugins: [keepOwnUrl],
  ssr: {
    noExternal: true,
    external: Object.keys(dependencies).filter((name) => !BUNDLED.includes(name)),
  },
  build: {
    ssr: `${FOLDER}/main.js`,
    outDir: FOLDER,
    emptyOutDir: false,
    copyPublicDir: false,
    license: { fileName: "bundle-licenses.md" },
    rolldownOptions: {
      // A thread finds a job's function by its name.
      output: { chunkFileNames: "bundle-[name].js", keepNames: true },
    },
  },
});
