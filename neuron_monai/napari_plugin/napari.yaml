name: neuron-monai
display_name: neuron-monai
categories: [Annotation, Segmentation, IO]
contributions:
  commands:
    - id: neuron-monai.read_stack
      title: Open a stack
      python_name: neuron_monai.napari_plugin.files:stack_reader
    - id: neuron-monai.read_swc
      title: Open an SWC file
      python_name: neuron_monai.napari_plugin.files:swc_reader
    - id: neuron-monai.write_swc
      title: Save a trace as SWC
      python_name: neuron_monai.napari_plugin.files:write_layer
    - id: neuron-monai.sample
      title: Simulate a neuron
      python_name: neuron_monai.napari_plugin.files:sample
    - id: neuron-monai.widget
      title: Trace and correct neurons
      python_name: neuron_monai.napari_plugin.widget:ProofreadingWidget
  readers:
    - command: neuron-monai.read_stack
      accepts_directories: true
      filename_patterns:
        ["*.tif", "*.tiff", "*.btf", "*.tf2", "*.tf8", "*.lsm", "*.nii", "*.nii.gz", "*.nrrd",
         "*.nhdr", "*.mha", "*.mhd", "*.v3draw", "*.v3dpbd", "*.raw", "*.czi", "*.nd2", "*.lif",
         "*.ims", "*.zarr"]
    - command: neuron-monai.read_swc
      filename_patterns: ["*.swc", "*.eswc"]
  writers:
    - command: neuron-monai.write_swc
      display_name: SWC
      layer_types: [vectors]
      filename_extensions: [.swc]
  sample_data:
    - command: neuron-monai.sample
      key: neuron
      display_name: Simulated neuron
  widgets:
    - command: neuron-monai.widget
      display_name: Trace and correct
