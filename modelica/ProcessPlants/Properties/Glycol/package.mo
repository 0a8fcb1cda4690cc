within ProcessPlants.Properties;
package Glycol "The pilot plant's dilute glycol solution and its vapour, from fits in degF and Btu/lb"
end Glycol;
