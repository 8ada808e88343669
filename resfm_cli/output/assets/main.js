// Text first, so that the verdict is on the screen while the plots are still being drawn.

showSummary();
showControl();
showMarkers();
showPhotos();
showDetails();
window.drawn = new Promise((painted) => setTimeout(painted, 30)).then(async () => {
  await showSamples();
  if (!window.Plotly) {
    card(find("#charts"), "No charts", "The plotly package was missing when this page was written: reinstall resfm.");
    return;
  }
  await showCharts();
  await showViewer();
});
