import { defineConfig } from "vite";

/** Builds the dashboard. The names are fixed, as the page that answers an alert shares its style. */
export default defineConfig({
  root: "web",
  base: "./",
  logLevel: "warn",
  build: {
    outDir: "../dist/web",
    emptyOutDir: true,
    modulePreload: false,
    assetsInlineLimit: 0,
    rolldownOptions: {
      input: { index: "web/index.html", "service-worker": "web/worker/service-worker.ts" },
      output: {
        // A service worker serves only the folder that it is in.
        entryFileNames: ({ name }) => (name === "index" ? "assets/[name].js" : "[name].js"),
        assetFileNames: "assets/[name][extname]",
      },
    },
  },
});
