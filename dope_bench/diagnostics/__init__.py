"""The paper's diagnostics, for any model: `probes` measures, `findings` collects, `figures` draws."""
