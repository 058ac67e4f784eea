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
      output: { entryFileNames: "assets/[name].js", assetFileNames: "assets/[name][extname]" },
    },
  },
});
